"""Attaches gdb to Baton, and moves the symbols along with the kernel at each kexec.

gdb.rs puts IMAGES and SOCKET in front of this.
"""

import os
import re
import struct

import gdb

PAGE: int = 4096
LARGEST_IMAGE: int = 4 << 20
DIRECT_BOOT_BASE: int = 0x100000
MANIFEST: int = 0x180
ENTRY: int = 0x200


last_announced: str = ""


def announce(line: str) -> None:
    """A tick of the watchdog can make a kernel stop at its first instruction twice."""
    global last_announced
    if line != last_announced:
        print(line)
    last_announced = line


def load_symbols(elf: str, base: int) -> None:
    gdb.execute(f'symbol-file -o {base:#x} "{elf}"', to_string=True)
    found = gdb.execute("with language c -- info address baton_jump", to_string=True)
    Jump("*" + re.findall("0x[0-9a-f]+", found)[0], internal=True)


def find_kernel(address: int) -> bool:
    """Loads the symbols of the kernel that `address` lies in, going by its manifest."""
    start = address - address % PAGE
    for base in range(start, max(start - LARGEST_IMAGE, 0), -PAGE):
        try:
            manifest = gdb.selected_inferior().read_memory(base + MANIFEST, 28)
        except gdb.MemoryError:
            return False
        magic, build_id = struct.unpack("<8s16xI", bytes(manifest))
        if magic == b"BATONIMG":
            elf = os.path.join(IMAGES, "symbols", f"{build_id:08x}.elf")
            if os.path.exists(elf):
                load_symbols(elf, base)
                if Entry.present is None:
                    Entry.move_to(base + ENTRY)
                announce(f"baton: symbols of build {build_id:08x} at {base:#x}")
            return os.path.exists(elf)
    return False


def register(name: str) -> int:
    return int(gdb.selected_frame().read_register(name)) % (1 << 64)


class Jump(gdb.Breakpoint):
    """Learns where the successor starts. It may not be there until the jump has copied it."""

    def stop(self) -> bool:
        self.enabled = False
        Entry.move_to(register("rdi"))
        return False


class Entry(gdb.Breakpoint):
    """Switches the symbols at a kernel's first instruction, and goes on.

    It stays there, because after a crash the kernel that takes over starts in the same place.
    """

    present: "Entry | None" = None

    @classmethod
    def move_to(cls, address: int) -> None:
        if cls.present is not None:
            cls.present.enabled = False
        cls.present = cls(f"*{address:#x}", internal=True)

    def stop(self) -> bool:
        if not find_kernel(register("rip")):
            print("baton: no symbols for the successor")
        return False


gdb.execute("set confirm off")
gdb.execute("set breakpoint pending on")
gdb.execute("set architecture i386:x86-64", to_string=True)
gdb.execute(f"target remote {SOCKET}", to_string=True)
if not find_kernel(register("rip")):
    load_symbols(os.path.join(IMAGES, "baton.elf"), DIRECT_BOOT_BASE)
