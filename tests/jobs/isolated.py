"""Runs a command in a fresh network namespace, and prints what it listened on and tried to reach.

The namespace has no route but loopback, so nothing can leave it, and the kernel counts each attempt.
"""

import fcntl
import json
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import psutil


def unroutable():
    names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    six = Path("/proc/net/snmp6")
    counts = dict(line.split() for line in six.read_text().splitlines()) if six.exists() else {}
    return int(values[names.index("OutNoRoutes")]) + int(counts.get("Ip6OutNoRoutes", 0))


assert [name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup] == []
with socket.socket() as probe:
    # While its device is down, loopback itself has no route: proof that the counter counts.
    probe.connect_ex(("127.0.0.1", 9))
    control = unroutable()
    fcntl.ioctl(probe, 0x8914, struct.pack("16sH22x", b"lo", 0x49))

listeners, seen = set(), set()
with subprocess.Popen(sys.argv[1:]) as process:
    while process.poll() is None:
        listeners |= {c.laddr.ip for c in psutil.net_connections("inet") if c.laddr and not c.raddr}
        seen |= set(psutil.Process().children(recursive=True))
        time.sleep(1)
alive = [p.pid for p in psutil.wait_procs(list(seen), timeout=10)[1] if p.status() != psutil.STATUS_ZOMBIE]
report = {"control": control, "attempts": unroutable() - control, "listeners": sorted(listeners)}
print(json.dumps(report | {"seen": len(seen), "alive": alive}))
sys.exit(process.returncode)
