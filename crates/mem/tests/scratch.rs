//! Sizing and placing scratch.

use baton_mem::{BootUsage, EarlyAllocator, Ram, Scratch, ScratchError, Size, SizeError, Span};

const MIB: u64 = 1 << 20;
const USAGE: BootUsage = BootUsage { kernel: 2 * MIB, initrd: MIB, metadata: 40 << 10 };

fn ram(nodes: &[u64]) -> Ram {
    let starts = nodes.iter().scan(0, |next, size| Some(std::mem::replace(next, *next + size)));
    let affinities: Vec<_> = starts
        .zip(nodes)
        .zip(0..)
        .map(|((start, size), node)| (Span::exact(start * MIB, size * MIB).unwrap(), node))
        .collect();
    Ram::new(
        Span::exact(MIB, (nodes.iter().sum::<u64>() - 1) * MIB).into_iter().collect(),
        &affinities,
    )
}

/// The regions' sizes in MiB, and the nodes that were skipped.
fn plan(option: &str, ram: &Ram) -> Result<(Vec<u64>, Vec<ScratchError>), ScratchError> {
    let mut skipped = Vec::new();
    let scratch =
        Scratch::plan(option.parse()?, USAGE, ram, &EarlyAllocator::default(), &mut |error| {
            skipped.push(error)
        })?;
    assert!(Span::BELOW_4G.contains(scratch.regions()[0]));
    assert!(scratch.regions().iter().all(|region| region.addr().is_multiple_of(4 * MIB)));
    Ok((scratch.regions().iter().map(|region| region.bytes() / MIB).collect(), skipped))
}

#[test]
fn both_forms_of_the_option() {
    let ram = ram(&[8192]);
    for (option, sizes) in [
        ("200%", &[8, 4, 4][..]),
        ("1000%", &[32, 4, 4]),
        ("16m,32M,8MiB", &[16, 32, 8]),
        ("1,0,0", &[4]),
    ] {
        assert_eq!(plan(option, &ram).unwrap().0, sizes, "{option}");
    }
}

#[test]
fn malformed_and_impossible_values_name_their_fault() {
    let ram = ram(&[1024]);
    for option in ["", "1G", "%", "-5%", "1M,2M", "1M,2M,3M,4M", "1M,,1M", "x,y,z", "99999999999%"]
    {
        assert_eq!(plan(option, &ram), Err(ScratchError::Malformed), "{option}");
    }
    assert_eq!(plan("0%", &ram), Err(ScratchError::TooSmall));
    assert_eq!(plan("0,4M,4M", &ram), Err(ScratchError::TooSmall));
    assert_eq!(plan("2G,4M,4M", &ram), Err(ScratchError::NoRoom("low", Size(2 << 30))));
    assert_eq!(plan("1020M,0,0", &ram), Err(ScratchError::NothingLeft));
    assert!(plan("0xffffffffffffffff,1,1", &ram).is_err() && plan("4294967295%", &ram).is_err());
}

#[test]
fn a_node_without_memory_gets_no_region() {
    assert_eq!(plan("200%", &ram(&[512, 0, 512])), Ok((vec![8, 4, 4, 4], vec![])));
}

#[test]
fn a_node_too_small_for_its_region() {
    let ram = ram(&[512, 2, 510]);
    let no_room = ScratchError::NoRoomOnNode(1, Size(4 * MIB));
    assert_eq!(plan("200%", &ram), Ok((vec![8, 4, 4, 4], vec![no_room])));
    assert_eq!(plan("8M,4M,4M", &ram), Err(no_room));
}

#[test]
fn sizes_that_are_not_sizes() {
    for text in ["", "M", "-1", "1.5G", "0x", "12Q", "1 M", "1MM", "1iB", "١"] {
        assert_eq!(text.parse::<Size>(), Err(SizeError::Malformed), "{text}");
    }
    for text in ["18446744073709551616", "16777216T"] {
        assert_eq!(text.parse::<Size>(), Err(SizeError::TooLarge), "{text}");
    }
}
