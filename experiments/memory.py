"""This module reads a process's peak memory on Linux. It imports nothing, so a peer's process stays free of us."""


def peak_bytes():
    """Return this process's peak memory. `resource` would report the parent's peak, since that outlives `exec`."""
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def reset_peak():
    """Start the peak afresh from what the process holds now."""
    with open("/proc/self/clear_refs", "w") as counters:
        counters.write("5")
