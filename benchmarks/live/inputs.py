"""The names that the benchmark's processes agree on."""

CHANNELS = ["pickup", "forward", "reflected", "drive"]


def cavity_names(count):
    return [f"CAV{number:02}" for number in range(1, count + 1)]


def input_pvs(cavity, form):
    if form == "packed":
        return [f"SIM:{cavity}:PACKED"]
    return [f"SIM:{cavity}:{channel.upper()}:{part}" for channel in CHANNELS for part in "IQ"]


def inputs_setting(form):
    pvs = input_pvs("{name}", form)
    if form == "packed":
        return {"packed": pvs[0], "channels": CHANNELS}
    return {name: {"i": pvs[2 * row], "q": pvs[2 * row + 1]} for row, name in enumerate(CHANNELS)}
