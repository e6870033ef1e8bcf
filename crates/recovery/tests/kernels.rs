//! Which kernel a machine goes back to.

use std::sync::Arc;

use baton_boot::Manifest;
use baton_mem::Memory;
use baton_recovery::Standing::{Good, OnTrial, Unproven};
use baton_recovery::{Fallback, ImageCopy, KeptKernel, Kernels, Standing};
use baton_sim::Machine;

const TRIAL: Standing = OnTrial { deadline: 100 };

fn kept(memory: &'static Memory, release: &str, standing: Standing) -> KeptKernel {
    let mut payload = vec![0; 0x400];
    Manifest::new(release, &[4], &[1]).write_to_payload(&mut payload);
    let file = baton_boot::pack(&[], &payload, 4096).unwrap();
    let offset = baton_boot::Image::parse(&&file[..]).unwrap().payload_offset();
    let image = Arc::new(ImageCopy::new(memory, &&file[..], offset, 4096).unwrap());
    KeptKernel { image, cmdline: String::new(), standing }
}

/// The kernels of a machine that has booted the first of `route`, and has hopped to each other one.
fn after(machine: &Machine, route: &[(&str, Standing)]) -> Kernels {
    let (memory, mut last) = (machine.cold_boot(), None::<Kernels>);
    for &(release, standing) in route {
        let image = kept(memory, release, standing).image;
        let mut kernels = Kernels {
            build_id: image.manifest().unwrap().build_id(),
            cmdline: "",
            standing,
            image: Some(image),
            previous: last.as_ref().and_then(|last| last.to_start(Fallback::Itself)),
            good: last.and_then(|last| last.good),
        };
        kernels.promote_previous();
        last = Some(kernels);
    }
    last.unwrap()
}

fn release(kernel: Option<KeptKernel>) -> String {
    kernel.map_or("none".into(), |kernel| kernel.image.manifest().unwrap().release().into())
}

#[test]
fn a_crash_goes_to_the_predecessor_and_a_rollback_to_the_last_good_kernel() {
    for (route, now, crash, rollback, copies) in [
        (&[("a", Good)][..], 0, "a", "none", 0),
        (&[("a", Good), ("b", Unproven)], 0, "a", "a", 1),
        (&[("a", Good), ("b", Good), ("c", TRIAL)], 0, "b", "b", 1),
        (&[("a", Good), ("b", Unproven), ("c", Unproven), ("d", Good)], 0, "c", "a", 2),
        (&[("a", Good), ("b", TRIAL), ("c", Unproven)], 99, "b", "a", 2),
        (&[("a", Good), ("b", TRIAL), ("c", Unproven)], 100, "a", "a", 2),
        (&[("a", Good), ("b", Good), ("b", Unproven)], 0, "b", "a", 2),
        (&[("a", Good), ("b", Unproven), ("b", TRIAL)], 0, "a", "a", 2),
        (&[("a", Good), ("a", TRIAL)], 0, "a", "a", 1),
    ] {
        let machine = Machine::new(64 << 20);
        let kernels = after(&machine, route);
        let fallback = kernels.fallback(now, false, &|_| true).unwrap();
        let found = (release(kernels.to_start(fallback)), release(kernels.good.clone()));
        assert_eq!(found, (crash.into(), rollback.into()), "{route:?}");
        assert_eq!(kernels.pages_of_others(), copies, "{route:?}");
    }
}

#[test]
fn a_kernel_without_a_predecessor_starts_itself_again_only_while_it_is_trusted() {
    let machine = Machine::new(64 << 20);
    let mut kernels = after(&machine, &[("a", Good), ("b", Good)]);
    kernels.previous = None;
    assert_eq!(kernels.fallback(0, false, &|_| true), Some(Fallback::Itself));
    assert_eq!(kernels.fallback(0, true, &|_| true), Some(Fallback::Good));
    kernels.standing = Unproven;
    assert_eq!(kernels.fallback(0, false, &|_| true), Some(Fallback::Good));
    assert_eq!(kernels.fallback(0, false, &|_| false), Some(Fallback::Itself));
}

#[test]
fn damage_to_a_copy_is_noticed() {
    let machine = Machine::new(64 << 20);
    let image = kept(machine.cold_boot(), "a", Good).image;
    assert!(!image.is_damaged());
    machine.poke(image.spans().next().unwrap().addr() + 0x300, &[1]);
    assert!(image.is_damaged());
}
