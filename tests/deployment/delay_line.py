"""A network in which 10.9.0.2 is this host again, at the far end of a link with a delay.

Run it in a network namespace of its own. Each line of standard input sets the delay in seconds.
"""

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque

TUNSETIFF, IFF_TUN_NO_PI = 0x400454CA, 0x1001

link = os.open("/dev/net/tun", os.O_RDWR)
fcntl.ioctl(link, TUNSETIFF, struct.pack("16sH", b"far", IFF_TUN_NO_PI))
for command in (
    "link set lo up",
    "address add 10.9.0.1/24 dev far",
    "link set far up",
    # So that TCP does not back off: the signal is delayed, and keeps its pace.
    "route add 10.9.0.2 dev far congctl reno initcwnd 1000 initrwnd 1000 rto_min 10s",
):
    subprocess.run(["ip", *command.split()], check=True)
print("ready", flush=True)
delay_s, under_way = 0.0, deque()
while True:
    wait_s = max(under_way[0][0] - time.monotonic(), 0) if under_way else None
    readable = select.select([link, sys.stdin], [], [], wait_s)[0]
    if sys.stdin in readable:
        delay_s = float(sys.stdin.readline())
    if link in readable and (packet := os.read(link, 1 << 16))[0] >> 4 == 4:
        # Source and destination change places, which leaves every checksum right.
        turned = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
        under_way.append((time.monotonic() + delay_s, turned))
    while under_way and under_way[0][0] <= time.monotonic():
        os.write(link, under_way.popleft()[1])
