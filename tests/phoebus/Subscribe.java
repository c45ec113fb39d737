import gov.aps.jca.*;
import gov.aps.jca.dbr.*;
import gov.aps.jca.event.*;
import java.lang.reflect.Array;
import java.nio.file.*;
import java.util.concurrent.*;

/**
 * Connects to each PV named in a file as the Archiver Appliance's engine does: one control
 * read, then a monitor of the time type at full count for log and alarm events.
 * Prints a tab-separated line for each event, until standard input closes.
 */
public class Subscribe {
    static final long EPICS_EPOCH_S = 631152000L;
    static final ExecutorService commands = Executors.newSingleThreadExecutor();

    public static void main(String[] arguments) throws Exception {
        Context context = JCALibrary.getInstance().createContext(JCALibrary.CHANNEL_ACCESS_JAVA);
        for (String name : Files.readAllLines(Path.of(arguments[0])))
            context.createChannel(name, event -> {
                if (event.isConnected())
                    command((Channel) event.getSource(), Subscribe::describe);
            });
        context.flushIO();
        System.in.readAllBytes();
        System.exit(0);
    }

    interface Step {
        void take(Channel channel) throws Exception;
    }

    static void command(Channel channel, Step step) {
        commands.submit(() -> {
            try {
                step.take(channel);
                channel.getContext().flushIO();
            } catch (Exception error) {
                System.out.println("error\t" + channel.getName() + "\t" + error);
            }
        });
    }

    static void describe(Channel channel) throws Exception {
        DBRType type = channel.getFieldType();
        if (type.isSTRING()) {
            monitor(channel);
            return;
        }
        DBRType control = type.isDOUBLE() || type.isFLOAT() ? DBRType.CTRL_DOUBLE
            : type.isENUM() ? DBRType.LABELS_ENUM : type.isINT() ? DBRType.CTRL_INT : DBRType.CTRL_SHORT;
        channel.get(control, 1, event -> {
            if (!succeeded(channel, event.getStatus()))
                return;
            String about = event.getDBR() instanceof LABELS labels
                ? String.join(",", labels.getLabels()) : ((GR) event.getDBR()).getUnits();
            System.out.println("meta\t" + channel.getName() + "\t" + about);
            command(channel, Subscribe::monitor);
        });
    }

    static void monitor(Channel channel) throws Exception {
        int mask = Monitor.LOG | Monitor.ALARM;
        MonitorListener listener = event -> sample(channel, event);
        if (channel.getName().endsWith(".RTYP")) {
            channel.addMonitor(mask, listener);
            return;
        }
        DBRType timed = DBRType.forValue(channel.getFieldType().getValue() + DBRType.TIME_STRING.getValue());
        channel.addMonitor(timed, channel.getElementCount(), mask, listener);
    }

    static void sample(Channel channel, MonitorEvent event) {
        if (!succeeded(channel, event.getStatus()))
            return;
        long timeNs = 0;
        int severity = 0;
        if (event.getDBR() instanceof TIME timed) {
            TimeStamp stamp = timed.getTimeStamp();
            timeNs = (stamp.secPastEpoch() + EPICS_EPOCH_S) * 1_000_000_000L + stamp.nsec();
            severity = timed.getSeverity().getValue();
        }
        Object value = event.getDBR().getValue();
        Object shown = value instanceof byte[] bytes ? new String(bytes).trim() : Array.get(value, 0);
        System.out.println("sample\t" + channel.getName() + "\t" + timeNs + "\t"
            + System.currentTimeMillis() + "\t" + severity + "\t" + shown);
    }

    static boolean succeeded(Channel channel, CAStatus status) {
        if (!status.isSuccessful())
            System.out.println("error\t" + channel.getName() + "\t" + status);
        return status.isSuccessful();
    }
}
