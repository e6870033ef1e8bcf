//! Sorting with little code.
//!
//! The library's sort adds about 4 KiB to the kernel for each kind of list, and this crate has five.
//! A heapsort takes a tenth of that, needs no memory either, and is never quadratic.
#![forbid(unsafe_code)]

pub fn sort<T>(items: &mut [T], is_less: impl Fn(&T, &T) -> bool) {
    // The first half of the steps builds the heap. Each of the others moves its top behind it.
    let len = items.len();
    for step in (0..len + len / 2).rev() {
        let (mut node, end) = (step.saturating_sub(len), step.min(len));
        if step < len {
            items.swap(0, step);
        }
        while 2 * node + 1 < end {
            let left = 2 * node + 1;
            let child =
                left + usize::from(left + 1 < end && is_less(&items[left], &items[left + 1]));
            if !is_less(&items[node], &items[child]) {
                break;
            }
            items.swap(node, child);
            node = child;
        }
    }
}

#[test]
fn it_agrees_with_the_library() {
    for len in 0..100 {
        let mut items: alloc::vec::Vec<u32> = (0..len).map(|n| (n * n * 31 + len) % 37).collect();
        let mut expected = items.clone();
        expected.sort_unstable();
        sort(&mut items, u32::lt);
        assert_eq!(items, expected);
    }
}
