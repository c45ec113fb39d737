"""The diagnostics IOC: configuration, inputs, alarms, records and stored state."""
