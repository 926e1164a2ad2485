"""Tiny kernels, made to order, that say one word on COM1 and ask for a reset."""

import struct

LOAD_ADDRESS = 1 << 20
EM_386, EM_X86_64 = 3, 62
PT_LOAD, PT_NOTE = 1, 4
XEN_ELFNOTE_ENTRY, XEN_ELFNOTE_PHYS32_ENTRY = 1, 18
LINUX_ELFNOTE_BUILD_SALT = 0x100


def say(text):
    """The same bytes run in 32-bit and 64-bit mode."""
    code = b"\x66\xba\xf8\x03"  # mov $0x3f8, %dx
    for byte in text.encode():
        code += bytes([0xB0, byte, 0xEE])  # mov $byte, %al; out %al, %dx
    return code + b"\xb0\xfe\xe6\x64\xf4"  # mov $0xfe, %al; out %al, $0x64; hlt


def bzimage(bits=64, init_size=4 << 20, initrd_max=0x7FFFFFFF, linux=False, version=0x20F,
            release="", payload=b""):
    """With `linux`, it points to a version string, as Linux does. Fields have Linux's names."""
    body = (say("entry32\n").ljust(0x200, b"\xf4") + say("entry64\n")).ljust(0x1000, b"\0")
    setup = bytearray(1024)
    struct.pack_into("<BxxI", setup, 0x1F1, 1, len(body) // 16)  # setup_sects, syssize
    # boot_flag, jump, header, version
    struct.pack_into("<H2s4sH", setup, 0x1FE, 0xAA55, b"\xeb\x6a", b"HdrS", version)
    struct.pack_into("<HxB", setup, 0x20E, 0x100 if linux else 0, 1)  # kernel_version, loadflags
    # initrd_addr_max, kernel_alignment, relocatable_kernel, xloadflags, cmdline_size
    struct.pack_into("<IIBxHI", setup, 0x22C, initrd_max, 2 << 20, 1, bits == 64, 2047)
    struct.pack_into("<QI", setup, 0x258, 16 << 20, init_size)  # pref_address, init_size
    struct.pack_into("64s", setup, 0x300, release.encode())
    struct.pack_into("<II", setup, 0x248, len(body), len(payload))  # payload_offset, _length
    return bytes(setup) + body + payload


def elf(pvh=True, machine=EM_386, says="pvh\n", linux=False, bits=32, data=b""):
    """With `linux`, it has Linux's own note. `data` follows the code."""
    code = say(says) + data
    note_type = XEN_ELFNOTE_PHYS32_ENTRY if pvh else XEN_ELFNOTE_ENTRY
    note = struct.pack("<III4sI", 4, 4, note_type, b"Xen", LOAD_ADDRESS)
    if linux:
        note += struct.pack("<III8sI", 6, 4, LINUX_ELFNOTE_BUILD_SALT, b"Linux", 0)
    if bits == 64:
        header = struct.pack("<4sBBB9xHHIQQQIHHH6x", b"\x7fELF", 2, 1, 1, 2, EM_X86_64, 1,
                             LOAD_ADDRESS, 64, 0, 0, 64, 56, 2)
        start = len(header) + 2 * 56
        segments = struct.pack("<II6Q", PT_NOTE, 4, start, 0, 0, len(note), len(note), 4)
        segments += struct.pack("<II6Q", PT_LOAD, 5, start + len(note), LOAD_ADDRESS, LOAD_ADDRESS,
                                len(code), len(code), 1)
        return header + segments + note + code
    header = struct.pack("<4sBBB9xHHIIIIIHHHHHH", b"\x7fELF", 1, 1, 1, 2, machine, 1, LOAD_ADDRESS,
                         52, 0, 0, 52, 32, 2, 0, 0, 0)
    start = len(header) + 2 * 32
    segments = struct.pack("<8I", PT_NOTE, start, 0, 0, len(note), len(note), 4, 4)
    segments += struct.pack("<8I", PT_LOAD, start + len(note), LOAD_ADDRESS, LOAD_ADDRESS,
                            len(code), len(code), 5, 1)
    return header + segments + note + code


def module(release, *depends):
    """All that buddyvm reads of a kernel's module: an ELF file with a .modinfo section."""
    names = b"\0.shstrtab\0.modinfo\0"
    info = f"license=MIT\0depends={','.join(depends)}\0vermagic={release} SMP\0".encode()
    header = struct.pack("<4sBB10xH22xQ10xHHH", b"\x7fELF", 2, 1, 1, 64, 64, 2, 0)
    sections = b"".join(struct.pack("<I20xQQ24x", *section) for section in [
        (1, 192, len(names)), (11, 192 + len(names), len(info))])
    return header + sections + names + info + bytes(50000)
