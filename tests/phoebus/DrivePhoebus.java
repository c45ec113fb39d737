import java.io.*;
import java.net.URI;
import java.util.*;
import java.util.concurrent.*;
import javafx.application.Platform;
import javafx.embed.swing.SwingFXUtils;
import javafx.event.Event;
import javafx.scene.*;
import javafx.scene.control.*;
import javafx.scene.input.*;
import javafx.scene.text.Text;
import javafx.stage.Window;
import javax.imageio.ImageIO;
import org.csstudio.display.builder.model.DisplayModel;
import org.csstudio.display.builder.model.widgets.plots.XYPlotWidget;
import org.csstudio.display.builder.runtime.app.*;
import org.epics.vtype.VNumberArray;
import org.phoebus.pv.*;
import org.phoebus.ui.docking.*;

/**
 * Starts Phoebus with its own launcher and arguments, and works its display as a user would.
 * Takes "command TAB argument" lines, and answers each with "> " lines and then "> done".
 */
public class DrivePhoebus {
    public static void main(String[] arguments) throws Exception {
        new Thread(DrivePhoebus::serve).start();
        org.phoebus.product.Launcher.main(arguments);
    }

    static void serve() {
        Scanner input = new Scanner(System.in);
        while (input.hasNextLine()) {
            String[] words = input.nextLine().split("\t");
            try {
                FutureTask<Void> task = new FutureTask<>(() -> obey(words));
                Platform.runLater(task);
                task.get();
            } catch (Exception error) {
                say("error", error);
            }
            System.out.println("> done");
        }
        Runtime.getRuntime().halt(0);
    }

    static void say(String kind, Object detail) {
        System.out.println("> " + kind + "\t" + String.valueOf(detail).replace('\n', ' '));
    }

    static Void obey(String[] words) throws Exception {
        DisplayRuntimeInstance display = null;
        for (var stage : DockStage.getDockStages())
            for (DockPane pane : DockStage.getDockPanes(stage))
                for (DockItem item : pane.getDockItems())
                    if (item.getApplication() instanceof DisplayRuntimeInstance found)
                        display = found;
        Parent screen = display.getRepresentation().getModelParent();
        switch (words[0]) {
            case "open" -> display.loadDisplayFile(DisplayInfo.forURI(URI.create(words[1])));
            case "look" -> look(display, screen);
            case "press" -> all(screen, ButtonBase.class).stream()
                .filter(button -> button.getText().equals(words[1])).findFirst().orElseThrow().fire();
            case "type" -> type(all(screen, TextField.class).get(Integer.parseInt(words[1])), words[2]);
            case "choose" -> all(screen, MenuButton.class).get(0).getItems().stream()
                .filter(item -> item.getText().equals(words[1])).findFirst().orElseThrow().fire();
            case "answer" -> ((ButtonBase) dialogs().get(0)
                .lookupButton(words[1].equals("Yes") ? ButtonType.YES : ButtonType.NO)).fire();
            case "plots" -> plots(display);
            case "picture" -> ImageIO.write(
                SwingFXUtils.fromFXImage(screen.snapshot(null, null), null), "png", new File(words[1]));
            default -> throw new IllegalArgumentException(words[0]);
        }
        return null;
    }

    static void look(DisplayRuntimeInstance display, Parent screen) {
        say("title", display.getDisplayName());
        for (var reference : PVPool.getPVReferences()) {
            PV pv = reference.getEntry();
            say(PV.isDisconnected(pv.read()) ? "unconnected" : "connected", pv.getName());
        }
        Node around = screen;
        while (!(around instanceof ScrollPane))
            around = around.getParent();
        var room = ((ScrollPane) around).getViewportBounds();
        say("room", (int) room.getWidth() + " " + (int) room.getHeight());
        for (DialogPane dialog : dialogs()) {
            say("question", dialog.getHeaderText());
            all(dialog, Label.class).forEach(DrivePhoebus::sayIfClipped);
        }
        for (TextArea area : all(screen, TextArea.class))
            say("log", area.getText());
        for (Labeled label : all(screen, Labeled.class)) {
            if (label.getText() == null || label.getText().isEmpty())
                continue;
            say("text", label.getText());
            // A readback shows its PV's name in angle brackets until it has a value.
            if (label.getText().matches("<.*>"))
                say("unfilled", label.getText());
            if (label.getStyleClass().contains("not_enabled"))
                say("greyed", label.getText());
            sayIfClipped(label);
        }
    }

    /** JavaFX draws a text that does not fit without its end. */
    static void sayIfClipped(Labeled label) {
        if (label.lookup(".text") instanceof Text drawn && !drawn.getText().equals(label.getText()))
            say("clipped", label.getText());
    }

    static List<DialogPane> dialogs() {
        return Window.getWindows().stream()
            .flatMap(window -> all(window.getScene().getRoot(), DialogPane.class).stream()).toList();
    }

    /** Each plotted array: its PV, its number of points, the last and the middle one, and its time. */
    static void plots(DisplayRuntimeInstance display) throws Exception {
        var model = DisplayRuntimeInstance.class.getDeclaredField("active_model");
        model.setAccessible(true);
        for (var widget : ((DisplayModel) model.get(display)).getChildren())
            if (widget instanceof XYPlotWidget plot)
                for (var trace : plot.propTraces().getValue())
                    if (trace.traceYValue().getValue() instanceof VNumberArray array) {
                        var data = array.getData();
                        if (data.size() > 0)
                            say("trace", String.join("\t", trace.traceYPV().getValue(), "" + data.size(),
                                "" + data.getDouble(data.size() - 1), "" + data.getDouble(data.size() / 2),
                                "" + array.getTime().getTimestamp()));
                    }
    }

    static void type(TextField field, String text) {
        field.requestFocus();
        Event.fireEvent(field, key(KeyCode.DIGIT0));
        field.setText(text);
        Event.fireEvent(field, key(KeyCode.ENTER));
    }

    static KeyEvent key(KeyCode code) {
        return new KeyEvent(KeyEvent.KEY_PRESSED, "", "", code, false, false, false, false);
    }

    static <T> List<T> all(Node node, Class<T> type) {
        List<T> found = new ArrayList<>();
        if (type.isInstance(node))
            found.add(type.cast(node));
        if (node.isVisible() && node instanceof Parent parent)
            for (Node child : parent.getChildrenUnmodifiable())
                found.addAll(all(child, type));
        return found;
    }
}
