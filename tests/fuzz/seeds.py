"""Writes a fuzzer's first inputs, and a dictionary. usage: seeds.py NAME DIRECTORY DICTIONARY"""

import json
import re
import subprocess
import sys
from pathlib import Path
from struct import pack, pack_into

MIB = 1 << 20
GIB = 1 << 30
LARGE_GUEST = 0xff


def elf(bits, address, guest_os):
    def note(kind, value):
        return pack("<III4s8s", 4, 8, kind, b"Xen", value)

    def segment(kind, offset, address, size, memory):
        if bits == 32:
            return pack("<8I", kind, offset, address, address, size, memory, 7, 4)
        return pack("<II6Q", kind, 7, offset, address, address, size, memory, 4)

    notes = note(18, pack("<I", address)) + note(6, guest_os)
    header = pack("<4sB11xHHI" + ("III" if bits == 32 else "QQQ") + "IHHH", b"\x7fELF", bits // 32,
                  2, 3 if bits == 32 else 62, 1, address, 64, 0, 0, 0, 0, 3).ljust(64, b"\0")
    header += segment(4, 232, 0, len(notes), 0) + segment(1, 280, address, 16, 0x3000)
    header += segment(1, 288, address + 0x4000, 8, 8)
    return header.ljust(232, b"\0") + notes + b"code and data..."


def bzimage(long_mode):
    image = bytearray(1024) + b"code and data..."
    pack_into("<BxxI", image, 0x1f1, 1, 1)
    pack_into("<BB4sH6xHxB", image, 0x200, 0xeb, 0x6a, b"HdrS", 0x20f, 1, 1)
    pack_into("<IIBxHI", image, 0x22c, 0x7fffffff, 2 * MIB, long_mode, long_mode, 2047)
    pack_into("<QI", image, 0x258, 2 * MIB, MIB)
    return bytes(image)


def kernel():
    def machine(memory=4, cpus=1, nodes=0, devices=0, initrd=0, padding=0, cmdline=b""):
        return pack("<5BHH", memory, cpus - 1, nodes, devices, devices, initrd,
                    padding) + cmdline + b"\0"

    for image in (elf(64, MIB, b"linux"), elf(32, MIB, b"linux"), elf(64, 0x10000, b"other"),
                  elf(32, 0xe0000, b"other"), bzimage(True), bzimage(False)):
        yield machine() + image
        yield machine(cpus=3, nodes=2, devices=1, initrd=3000, cmdline=b"quiet -- sh") + image
    yield machine(LARGE_GUEST, 64, 16, 8, 100, 7000) + elf(64, MIB, b"other")
    crowded = bytearray(elf(32, MIB, b"other")[:64] + pack("<8I", 1, 0, 0, MIB, 0, 1, 0, 0) * 17)
    pack_into("<H", crowded, 44, 17)
    yield machine() + crowded
    for magic in (b"\x1f\x8b", b"07070", b"MZ", bytes(0x38) + b"ARM\x64"):
        yield machine() + magic


def device_tree(source=Path(__file__).with_name("topology.dts").read_bytes()):
    return subprocess.run(["dtc", "-q", "-O", "dtb"], input=source, stdout=subprocess.PIPE,
                          check=True).stdout


def topology():
    source = b"""/dts-v1/; / { #address-cells = <1>; #size-cells = <1>;
                 m { device_type = "memory"; reg = <0 0x800000>; }; };"""
    crowded = b" ".join(b"%d 4096" % (i << 13) for i in range(257))
    return [device_tree(), device_tree(source), device_tree(source.replace(b"0 0x800000", crowded)),
            source]


POOL_OPTIONS = [
    "--pool 64M --nodes 2 --distance 0-1=21 --cma 4M --prefault --monitor socket --no-seccomp",
    "--node 32M,host=0 --node 0 --node=0.5GiB --swap file,size=1G",
    "--pool=96 --zones dma=4M,dma32=16M,normal=32M,movable=8M",
    "--pool 16M --compress --dedup --set idle_seconds=1",
    "--pool 16M --zones normal --set oom_action=kill --set vm.lowmem_reserve_ratio=1,2,3",
    "--topology file --distance 1-0=40 --set min_free_kbytes=1024",
]
GUEST_OPTIONS = [
    "--kernel k --initrd i --append text --name a.b --cpus 2 --memory 4M --min-memory 2M",
    "--kernel k --guest-node 2M,cpus=0,2-3,node=0 --guest-node 2M --shares 0x10 --populate",
    "--kernel /k --memory 2M --policy interleave:0-1 --mems 0,1 --zone dma32 --pin",
    "--kernel k --disk d,ro,direct --net tap=t,mac=02:00:00:00:00:01 --serial file:s",
    "--kernel k --serial none --on-reset restart --dump-dtb d --policy preferred:1",
]


def options():
    def seed(groups, line):
        tree = device_tree() if "--topology" in line else b""
        return pack("<BH", groups, len(tree)) + tree + line.replace(" ", "\0").encode()

    for pool, guest in zip(POOL_OPTIONS, GUEST_OPTIONS):
        yield from (seed(5, pool), seed(0x82, guest), seed(7, f"{pool} {guest}"))
    yield seed(7, "--nodes 2 " + GUEST_OPTIONS[1])
    yield seed(10, "--kernel k --modules m --transport pci --disk d,temp --net user,forward=1:2 "
               "--root r --share s,at=/a,ro --env A=b --cwd c --timeout 1.5 -- true")
    for option, limit in [("--node=1", 64), ("--set=trace=1", 64), ("--guest-node=1", 16),
                          ("--disk=d", 8), ("--net=tap=t", 8)]:
        for count in limit, limit + 1:
            yield seed(7, "--kernel=k --cpus=16" + f" {option}" * count)


POOL_SESSIONS = [
    "info buddyinfo;info pagetypeinfo;info zoneinfo;info vmstat;info meminfo",
    "info numastat;info extfrag;info zonelists;info mem;info version",
    "help;help alloc;help info;? set;set;set dirty_ratio # comment",
    "alloc 2 dma,comp;info frame 0x0;ref 0;free 0;split 0;free 1 cold;free 0 order=1;check",
    "trace on;alloc 0 highuser_movable count=40 policy=interleave:0-1;compact;trace show;drain",
    "alloc 9 kernel,reclaimable count=20 node=1 mems=0-1;alloc 3 atomic zero;free all",
    "alloc 4 highuser_movable node=1 count=9;alloc-contig 2 MiB;offline 1;online 1;map cells=64",
    "set page_poison 1;set debug_guardpage_minorder 2;alloc 1 nofail;free all;alloc 1",
    "set fail_page_alloc.probability 50;set zone_reclaim_mode 7;alloc 10 user,write count=9",
]
GUEST_SESSIONS = [
    "info guests;info guest vm0;info status;info balloon;info metrics;map svg cells=16",
    "translate 0x400000;xp vm0 0 20;info frame 0x400;stop;cont;system_powerdown",
    "reclaim vm0;info store;set idle_seconds 1",
    "balloon 3M;balloon vm0 auto;migrate-pages 0 1;policy bind:0;offline 0;compact 1",
]
REQUESTS = [
    ("query-commands", {}),
    ("watch-progress", {}),
    ("query-balloon", {"name": "vm0"}),
    ("balloon", {"value": 2 * MIB}),
    ("console", {}),
    ("trace", {"action": None}),
    ("free", {"pfn": -1}),
    ("ref", {}),
    ("drain", []),
    ("launch", {"options": [1]}),
    ("attach", {"descriptors": []}),
    ("disown", {}),
    ("alloc", {"order": 10, "count": 99}),
    ("alloc", {"order": 1, "flags": "dma32", "count": 2, "policy": "bind:0"}),
    ("set", {"name": "watermark_scale_factor", "value": "100"}),
    ("human-monitor-command", {"command-line": "info frame 1", "cpu-index": 0}),
    ("launch", {"options": GUEST_OPTIONS[1].split(), "directory": "d"}),
]


def monitor():
    for flags, sessions in (b"\0", POOL_SESSIONS), (b"\2", GUEST_SESSIONS):
        yield from (flags + session.replace(";", "\n").encode() for session in sessions)
    for name, arguments in REQUESTS:
        request = json.dumps({"execute": name, "arguments": arguments, "id": ["\u00e9\"", 1.5]})
        yield b'\3{"execute":"qmp_capabilities"}\r\n' + request.encode()
    yield b'\1\3{"execute":"qmp_capabilities","arguments":{"enable":["oob"]}}' + b"[" * 33
    yield b'\1[]["' + b"x" * (64 << 10) + b'"]'
    yield b"\0help" + b" x" * 64 + b"\nhelp " + b"x" * 4091


def uart():
    read, receive = 8, 16
    set_up = [3, 0x80, 0, 1, 1, 0, 3, 3, 2, 0xc7, 1, 15]
    yield bytes(set_up + [0, 65, receive, 1, read + 2, 1, read, 40])
    yield bytes([4, 0x1f, 1, 15, 0, 1, 0, 2, read + 2, 0, read + 5, 0, read + 6, 0, read, 1])
    yield bytes([receive, 200, 2, 1, read + 5, 70, read, 255, receive, 9, 4, 16] + [0, 7] * 17)


# The steps of driver.h.
WORK = b"\2"
DATA = 0x10000


def start(refused_features=0, queue_order=3):
    return pack("<BIB", 0, refused_features, queue_order)


def submit(queue, *buffers):
    return bytes([1, queue, len(buffers)]) + b"".join(buffers)


def readable(data, address=DATA, size=None):
    return pack("<QIBB", address, size or len(data), 0, len(data)) + data


def writable(size, address=2 * DATA):
    return pack("<QIBB", address, size, 2, 0)


def write(offset, value):
    return pack("<BHBI", 3, offset, 4, value)


def read(offset):
    return pack("<BHB", 4, offset, 4)


def poke(address, data):
    return pack("<BIB", 5, address, len(data)) + data


def move(node):
    return bytes([6, node])


def host(layout, *values):
    return pack("<B" + layout, 7, *values)


def virtqueue():
    chain = submit(0, readable(b"one"), readable(b"two", 2 * MIB - 1), writable(2), writable(9))
    by_hand = [(0x30, 0), (0x44, 0), (0x38, 2), (0x80, 0x9000), (0x84, 0), (0x90, 0x9100),
               (0x94, 0), (0xa0, 0x9200), (0xa4, 0), (0x44, 1), (0x64, 3)]
    yield b"\0" + start() + chain + WORK + move(1) + chain + submit(1, writable(1))
    yield b"\0" + start(0, 0) + chain + WORK + start(0, 8) + chain
    yield (b"\0" + start() + b"".join(write(*pair) for pair in by_hand)
           + poke(0x9000, pack("<QIHH", DATA, 8, 1, 1) + pack("<QIHH", DATA, 8, 2, 0))
           + poke(0x9100, pack("<4H", 1, 2, 0, 1)))
    yield b"\0" + start() + submit(0, readable(b"x")) + poke(0x1002, pack("<H", 256))
    yield b"\0" + start(0, 8) + submit(0, readable(b"x")) + poke(0x1002, pack("<H", 256))
    yield b"\0" + start() + submit(0, readable(b"x")) + poke(0x1004, pack("<H", 8))
    yield b"\0" + start() + write(0x44, 0) + write(0x80, 1) + write(0x44, 1)
    table = pack("<QIHH", 2 * DATA, 8, 1, 1) + pack("<QIHH", 2 * DATA, 8, 2, 0)
    yield b"\0" + start() + submit(0, pack("<QIBB", DATA + 1, 32, 4, 32) + table)
    yield b"\0" + write(0x20, 1) + write(0x70, 15)
    yield b"\0" + b"".join(map(read, [0, 4, 8, 12, 0x34, 0x60, 0xb0, 0x100]))
    yield bytes([LARGE_GUEST]) + start() + submit(
        0, writable(8, 3 * GIB - 8), writable(2 * MIB, 4 * GIB), writable(9, 3 * GIB - 8))


def balloon():
    def pages(queue, *numbers):
        return submit(queue, readable(pack(f"<{len(numbers)}I", *numbers))) + WORK

    settle = host("B", 3)
    stats = submit(2, readable(pack("<HQHQHQ", 4, MIB, 5, 4 * MIB, 6, MIB))) + WORK
    for flags in b"\0", b"\1", b"\2":
        yield (flags + start() + host("BH", 0, 600) + read(0x100) + pages(0, 40, 41, 600, 1030)
               + settle + write(0x104, 4) + move(1) + pages(1, 40, 600) + poke(41 << 12, b"x"))
    yield b"\0" + start() + stats + host("B", 2) + WORK + stats + host("B", 1)
    yield (b"\0" + start() + poke(2 * MIB, b"x") + submit(3, writable(2 * MIB, 2 * MIB))
           + submit(3, writable(0x5000, 0x20800)) + WORK + write(0x10c, 0xaa)
           + submit(3, writable(4096)))
    yield b"\0" + start(2) + pages(0, 0, 1, 2) + settle + submit(2, writable(2 * MIB, 0)) + start()
    block = pack("<512I", *range(512, 1024))
    yield (b"\1" + start() + b"".join(poke(DATA + i, block[i:i + 128]) for i in range(0, 2048, 128))
           + submit(0, readable(b"", size=2048)))


def blk():
    def request(kind, sector, *buffers):
        header = readable(pack("<IIQ", kind, 0, sector), 0x8000)
        return submit(0, header, *buffers, writable(1, 0x9000)) + WORK

    for flags in b"\0", b"\1", b"\2":
        yield flags + start() + request(1, 1, readable(b"x", size=512)) + request(
            0, 0, writable(100), writable(924, 2 * MIB - 9))
        yield flags + start() + request(11, 0, readable(pack("<QII", 8, 16, 0))) + request(4, 0)
    yield b"\0" + start(1 << 9) + request(1, 8, readable(b"", size=MIB // 2)) + request(
        0, 8, writable(MIB // 2))
    yield b"\0" + start() + read(0x100) + request(8, 0, writable(20)) + request(99, 0)
    yield b"\0" + start() + b"".join(request(11, 0, readable(b"", size=n)) for n in (17, 512, 528))


def net():
    sent = submit(1, readable(bytes(12)), readable(b"frame", size=60)) + WORK + host("H", 0)
    yield start() + read(0x100) + sent + submit(1, readable(b"", size=70000))
    yield start() + submit(0, writable(12), writable(1514)) + WORK + host("H", 1514)
    yield start() + host("H", 65535) + host("H", 60) + submit(0, writable(72)) * 2
    yield start() + host("H", 9000) + (submit(0, writable(4096)) + WORK) * 3


def rng():
    yield start() + submit(0, writable(16)) + WORK + move(1) + submit(0, writable(9000))
    yield start() + submit(0, readable(b"x"))


def client(step, data=None, padding=0):
    """The steps of clients.h, for client 0."""
    return host("BB", step, 0) + (b"" if data is None else
                                  bytes([len(data)]) + data + pack("<H", padding))


ATTACH, SEND, RECEIVE, LEAVE = range(4)
FIRST_ID = 256


def vsock():
    def packet(op, size=0, port=FIRST_ID):
        header = readable(pack("<QQIIIHHIII", 3, 2, 1024, port, size, 1, op, 0, 5000, 0))
        return submit(1, header, *[readable(b"", size=size)] * bool(size)) + WORK

    room = submit(0, writable(4096))
    opened = start(0, 5) + client(ATTACH) + room * 8 + packet(1, port=7) + packet(2)
    yield opened + client(SEND, b"x", 9000) + WORK + packet(6) + packet(7) + client(LEAVE) + WORK
    yield opened + (packet(5, 60000) + client(RECEIVE)) * 3 + packet(4) + read(0x100)
    yield opened + packet(5, 100000) * 5 + start() + room
    yield start() + client(ATTACH) + client(LEAVE) + WORK + packet(5, 9) + submit(0, writable(44))


def fs():
    def request(queue, opcode, node, argument=b"", size=None):
        data = readable(pack("<IIQQ16x", 0, opcode, 7, node) + argument, size=size)
        return submit(queue, data, *[writable(16), writable(200)] * queue) + WORK

    def reply(serial, head, padding):
        return client(SEND, pack("<IiQ", 0, 0, serial * 256 + head), padding) + WORK

    ready = client(ATTACH) + start(0, 5)
    yield ready + request(1, 26, 0, pack("<4I", 7, 38, 4096, 0xffffffff)) + request(1, 3, 1)
    yield ready + request(1, 1, 1, b"256") + reply(1, 0, 128) + request(0, 2, FIRST_ID << 40)
    yield ready + request(1, 15, FIRST_ID << 40) + reply(1, 0, 999) + request(1, 38, 0)
    yield ready + request(1, 16, FIRST_ID << 40, size=130000) * 3 + client(LEAVE) + WORK
    yield ready + request(1, 11, 1, b"256") + start() + reply(1, 0, 0) + read(0x100)


def pci():
    def config(offset, value=None, size=4):
        return pack("<BBBI", 0, 0, 4, 0x80000800 | offset & 0xfc) + pack(
            "<BBBI", value is None, 4 + offset % 4, size, value or 0)

    def bar(offset, value=None, size=4):
        return pack("<BHBQ", 2 + (value is None), 0x2000 + offset, size, value or 0)

    def memory(address, value):
        return pack("<BHQ", 4, address, value)

    driver = (config(4, 6, 2) + config(0xa6, 0x8000, 2) + bar(8, 1) + bar(12, 1) + bar(20, 11, 1)
              + bar(26, 1, 2) + bar(32, 0x1000, 8) + bar(40, 0x2000) + bar(48, 0x3000)
              + bar(28, 1, 2) + bar(20, 15, 1))
    request = memory(0x1000, 0x4000) + memory(0x1008, 16 | 2 << 32) + memory(0x2000, 1 << 16)
    yield driver + request + bar(0x200, 0, 2) + b"\5" + bar(0x1800) + bar(0x101c, 0) + bar(0x100)
    yield driver + b"".join(bar(offset) for offset in range(0, 56, 4)) + bar(0x300) + bar(20, 0, 1)
    yield driver + config(16, 0xffffffff) + config(16) + config(16, 0xe0004000) + config(4, 0)
    yield config(0x98, 20) + config(0x9c, 1) + config(0xa0, 1) + config(0xa0) + config(0x34)


def agent():
    def message(kind, data=b""):
        data = pack("<I", data) if isinstance(data, int) else data
        return pack("<II", kind, len(data)) + data

    ready = b"\3" + message(0, 1)
    yield ready + message(1) + message(2, b"out") + message(3, b"err") + message(5) + message(6, 3)
    yield ready + message(1) + message(4, 1 << 31) * 9 + pack("<II", 2, 1 << 20)
    yield ready + message(7, b"\x1b[2Jfailed\n")
    yield (b"\3" + message(0, 2) + message(1) + message(3, b"err") + message(25, 3)
           + message(26, b"\x1b[2J\nOops") + message(24) + message(27, 7) + message(6, 0))


def share():
    def request(opcode, node, layout="", *values, names=()):
        arguments = pack("<" + layout, *values) + b"".join(name + b"\0" for name in names)
        return bytes([opcode, node, len(arguments)]) + arguments

    def look_up(node, name):
        return request(1, node, names=[name])

    def change(node):
        return (request(14, node, "II", 0o1002, 0) + request(13, 0, "Q", node, names=[b"hard"])
                + request(4, node, "I12xQ44xI16x", 0x3f, 1, 0o600)
                + request(21, node, "II", 1, 0, names=[b"user.a", b""])
                + request(22, node, "II", 9, 0, names=[b"user.a"]) + request(23, node, "II", 99, 0)
                + request(24, node, names=[b"user.a"]) + request(5, node) + request(17, node))

    def make(node):
        return (request(35, node, "4I", 2, 0o644, 0, 0, names=[b"new"])
                + request(16, 0, "QQI20xB", 101, 0, 1, 1) + request(15, 0, "QQI20x", 101, 0, 9)
                + request(43, 0, "3QQ", 101, 0, 9, 0) + request(46, 0, "QQQ", 101, 0, 3)
                + request(9, node, "II", 0o755, 0, names=[b"dir"])
                + request(8, node, "4I", 0o20644, 5, 0, 0, names=[b"device"])
                + request(6, node, names=[b"to", b"/"])
                + request(45, node, "QII", 0, 2, 0, names=[b"file", b"dir"])
                + request(12, node, "Q", 0, names=[b"fence", b"moved"])
                + request(10, node, names=[b"file"]) + request(11, node, names=[b"dir"])
                + request(18, 0, "Q16x", 101))

    def ask(name):
        return request(22, 0, "II", 4096, 0, names=[b"trusted.buddyvm." + name])

    for flags in b"\1", b"\5", b"\7":
        for first, then in (252, 251), (253, 249), (253, 248), (254, 251):
            yield (flags + bytes([first]) + ask(b"changes") + look_up(0, b"host")
                   + look_up(1, b"entry") + request(14, 2, "II", 0, 0) + bytes([then, 253])
                   + request(27, 2, "II", 0, 0) + ask(b"changes") + look_up(1, b"entry")
                   + request(3, 2, "16x") + request(18, 0, "Q16x", 100) + ask(b"unused")
                   + request(21, 0, "II", 11, 0, names=[b"trusted.buddyvm.removed", b"/host/entry"])
                   + look_up(1, b"other") + request(2, 2, "Q", 9))
    yield b"\0" + ask(b"changes") + request(51, 0, "4I", 0o20200002, 0o6755, 0, 0, names=[b"/"]) + (
        request(13, 0, "Q", 1, names=[b"named"]) + ask(b"no_sync") + request(50, 255, "8x"))
    for flags in b"\0", b"\1", b"\2":
        for name in b"file", b"link", b"fifo", b"..", b"up/secret":
            yield flags + look_up(255, b"256") + look_up(0, name) + change(1)
        yield flags + make(0) + request(2, 1, "Q", 9) + request(11, 255, names=[b"256"])
        yield flags + look_up(0, b"up") + look_up(1, b"secret") + make(1)
        yield flags + look_up(0, b"fence") + look_up(1, b"file") + change(2) + make(1)
        yield (flags + request(27, 0, "II", 0, 0) + request(44, 0, "QQI20x", 100, 0, 500)
               + request(28, 0, "QQI20x", 100, 0, 4096) + request(30, 0, "QQ", 100, 0)
               + request(29, 0, "Q16x", 100) + request(3, 2, "16x") + request(39, 0))


def snapshot():
    """Written from docs/snapshot-format.md."""
    def pieces(content):
        return b"".join(pack("<H", len(data)) + data + pack("<H", len(zeros)) for data, zeros
                        in re.findall(rb"(.*?)(\0{24,}|\Z)", content, re.S))

    def device(kind, nr_queues, own, is_pci):
        ring = pack("<I3Q", 8, 0x1000, 0x2000, 0x2800)
        return (pack("<I3Q3B3I", kind, *[1 << 32] * 3, 15, 1, 1, 0, 0, 0)
                + (ring + b"\1" + ring + pack("<2B3H", 0, 0, 0xffff, 0, 0)) * nr_queues + own
                + (bytes(10) + pack("<4xH10xI236x", 6, 0xe0002000) + bytes(16 * (nr_queues + 1))
                   + pack("<I", 1)) * is_pci)

    for is_pci in 0, 1:
        state = pack("<QBB2Q2B4BQ", 1024, 2, 2, 512, 512, 0, 1, is_pci, 1, 1, 0, 0x11ff0)
        state += pack("<BB6s", 1, 1, b"\2mac..")
        state += pack("<BH7s3B20s5Q", 1, 7, b"/bin/sh", 0, 1, 0, b"serial", 8192, 0, 0, 5 * 4096, 1)
        state += pack("<QQQ64s64sQQ64x64s", 2, 0, 4096, b"\7", b"\x10", 1, 0, b"\xff")
        state += pack("<H10I10I", 2, 0, *[0] * 9, 0xb, *[0] * 9) + pack("<I3Q", 1, 2, 3, 4)
        state += bytes(3 * 512) + (bytes(6172) + pack("<QHIQ", 0, 1, 0x2ff, 6)) * 2
        for kind, nr_queues, own in [
                (5, 4, pack("<IIQBHBQQ", 9, 0, 9, 1, 3, 1, 9, 9)), (4, 1, b""), (2, 1, b""),
                (1, 2, b""), (19, 3, pack("<IB", 1, 1)), (26, 2, pack("<I", 2))]:
            state += device(kind, nr_queues, own, is_pci)
        yield b"\0" + pieces(state + pack("<I12BcH5s", 0, *[1] * 12, b"l", 5, b"typed"))
    yield b"\1" + pieces(pack("<16s5Q4040x", b"buddyvm-snapshot", 1, 0, 4096, 0, 0))


def dictionary(name, seeds):
    """The seeds' words, and numbers at which limits lie."""
    limits = [0, 64, 256, 2 * MIB, 4 * MIB + 0x10000, 3 * GIB, 1 << 32, 1 << 42, 1 << 63, 1 << 64]
    numbers = sorted({(limit - less) % (1 << 64) for limit in limits for less in (0, 1)})
    words = set(re.findall(rb"[-#A-Za-z][-A-Za-z_.0-9]{2,40}", b" ".join(seeds)))
    if name in ("options", "monitor"):
        return words | {b"%d" % number for number in numbers} | {b"4T", b"4K", b"1.5"}
    return words | {pack(">Q" if name == "topology" else "<Q", number) for number in numbers}


def main():
    name, directory, dictionary_path = sys.argv[1:]
    makers = [agent, balloon, blk, fs, kernel, monitor, net, options, pci, rng, share, snapshot,
              topology, uart, virtqueue, vsock]
    seeds = list({maker.__name__: maker for maker in makers}[name]())
    for number, seed in enumerate(seeds):
        Path(directory, f"seed-{number}").write_bytes(seed)
    Path(dictionary_path).write_text("".join(
        '"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n'
        for word in sorted(dictionary(name, seeds))))


if __name__ == "__main__":
    main()
