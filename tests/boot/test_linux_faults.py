"""Linux guests that panic, lack a driver, or are given a lot of input."""

import hashlib
import random
import threading

import images
from driver import KIB
from driver.guests import linux_options
from support import buddyvm, kernel


def test_one_boot_has_true_cpus_takes_bulk_input_and_outlives_its_panic(serve):
    pool = serve("--nodes", "2")
    guest = pool.boot("6.1", "--guest-node", "128M,cpus=1", "--guest-node", "128M,cpus=0,2",
                      "--on-panic", "continue", "--on-reset", "restart", cmdline="\n-- for-init")
    assert guest.sh("cd /sys/devices/system/cpu; cat cpu?/topology/package_cpus_list "
                    "cpu0/cache/index3/shared_cpu_list cpu0/cache/index2/shared_cpu_list"
                    ).split() == ["0,2", "1", "0,2", "0,2", "0"]
    assert guest.sh("tr '\\0' ' ' </proc/1/cmdline") == "/bin/sh /init for-init"

    typed = random.Random(1).randbytes(256 * KIB)
    guest.start(f"stty raw -echo; echo go; head -c {len(typed)} | md5sum")
    guest.console.expect("go\n")
    typist = threading.Thread(target=guest.console.write, args=[typed])
    typist.start()
    assert guest.finish().split()[0] == hashlib.md5(typed).hexdigest()
    typist.join()

    guest.console.send("echo c >/proc/sysrq-trigger")
    assert pool.qmp.event("GUEST_PANICKED")["data"]["action"] == "run"
    assert pool.qmp.event("RESET")["data"]["guest"]


def test_a_panic_for_want_of_a_root_gives_status_3_and_names_the_missing_driver(tmp):
    (tmp / "root.img").write_bytes(bytes(4 * KIB))
    options = linux_options(kernel("6.1"), "root=/dev/vda")
    del options[2:4]  # the initrd, which has the drivers
    result = buddyvm("run", *options, "--disk", tmp / "root.img")
    assert "Unable to mount root fs" in result.stdout
    assert result.returncode == 3 and "panicked" in result.stderr
    assert "needs ACPI, virtio_mmio and virtio_blk" in result.stderr


def test_words_from_old_recipes_get_a_warning(serve, tmp):
    (tmp / "linux").write_bytes(images.bzimage(linux=True))
    pool = serve()
    result = buddyvm("launch", pool.socket, "--kernel", tmp / "linux", "--append", "ro noapic")
    assert (result.returncode, result.stdout) == (0, "vm0\n")
    assert "warning: with 'noapic'" in result.stderr and "warning: with 'noapic'" in pool.log()
