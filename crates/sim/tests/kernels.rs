//! Each kernel of a machine has RAM of its own, so nothing that happens later reaches its handles.

use std::thread;

use baton_mem::Order;
use baton_sim::Machine;

#[test]
fn a_fault_does_not_reach_the_pages_of_an_earlier_kernel() {
    let machine = Machine::new(64 << 20);
    let mut page = machine.cold_boot().alloc_zeroed(Order::PAGE).unwrap();
    page.fill(7);
    machine.cold_boot();
    machine.poke(page.frame().addr(), &[1]);
    machine.wipe();
    assert_eq!(machine.peek(page.frame().addr(), 1), [0]);
    assert!(page.iter().all(|byte| *byte == 7));
}

#[test]
fn kernels_that_boot_at_the_same_time_share_no_page() {
    for _ in 0..50 {
        let machine = Machine::new(64 << 20);
        let boot = || machine.cold_boot().ptr(0).addr();
        thread::scope(|scope| {
            let other = scope.spawn(boot);
            assert_ne!(boot(), other.join().unwrap());
        });
    }
}
