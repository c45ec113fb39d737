"""A real EPICS base IOC with a temperature, and with PVs that are no use as context."""

import time

from softioc import alarm, asyncio_dispatcher, builder, softioc

if __name__ == "__main__":
    builder.SetDeviceName("ENV")
    builder.aIn("CAV01:TEMP", initial_value=21.5, EGU="degC")
    broken = builder.aIn("BROKEN", initial_value=1.0)
    builder.stringIn("TEXT", initial_value="warm")
    builder.boolIn("DOOR", "Shut", "Open", initial_value=1)
    builder.WaveformIn("MANY", [1.0, 2.0])
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
    broken.set(1.0, severity=alarm.INVALID_ALARM, alarm=alarm.READ_ALARM)
    time.sleep(300)
