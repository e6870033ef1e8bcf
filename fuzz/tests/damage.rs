//! Each fuzz target, fed its valid seeds with seeded damage.

fn damage(name: &str, rounds: usize) {
    let target = baton_fuzz::TARGETS.into_iter().find(|target| target.name == name).unwrap();
    let seeds = (target.seeds)();
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..rounds {
        let mut input = seeds[round % seeds.len()].clone();
        for _ in 0..rng.usize(1..5) {
            let at = rng.usize(..input.len());
            match rng.u8(..8) {
                0 => input.truncate(at + 1),
                1 => input.extend_from_within(at..),
                2 => {
                    for byte in input[at..].iter_mut().take(4) {
                        *byte = 0xff;
                    }
                }
                3 | 4 => input[at] = rng.u8(..),
                _ => input[at] ^= 1 << rng.u8(..8),
            }
        }
        let outcome = std::panic::catch_unwind(|| (target.run)(&input));
        assert!(outcome.is_ok(), "round {round}: {input:02x?}");
    }
}

#[test]
fn damaged_handovers() {
    damage("handover", 5_000);
}

#[test]
fn damaged_memfds() {
    damage("luo", 3_000);
}

#[test]
fn damaged_programs() {
    damage("programs", 2_000);
}

#[test]
fn damaged_executables_and_calls() {
    damage("executable", 2_000);
}

#[test]
fn damaged_device_trees() {
    damage("devicetree", 30_000);
}

#[test]
fn damaged_images() {
    damage("image", 20_000);
}

#[test]
fn damaged_archives() {
    damage("cpio", 3_000);
}

#[test]
fn damaged_compression() {
    damage("unpack", 1_000);
}

#[test]
fn damaged_firmware_tables() {
    damage("firmware", 20_000);
}

#[test]
fn damaged_command_lines() {
    damage("cmdline", 20_000);
}

#[test]
fn damaged_typing() {
    damage("console", 20_000);
}

#[test]
fn damaged_frames() {
    damage("link", 20_000);
}
