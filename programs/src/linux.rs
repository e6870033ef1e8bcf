//! What a program needs in place of a C library. Nothing here needs a relocation.

use core::arch::{asm, naked_asm};

use linux_raw_sys::general::*;

pub fn call<const N: usize>(number: u32, args: [u64; N]) -> u64 {
    let arg = |index: usize| args.get(index).copied().unwrap_or(0);
    let mut result = u64::from(number);
    // SAFETY: the callers pass what each system call expects.
    unsafe {
        asm!("syscall", inout("rax") result, in("rdi") arg(0), in("rsi") arg(1), in("rdx") arg(2), in("r10") arg(3), in("r8") arg(4), in("r9") arg(5), out("rcx") _, out("r11") _)
    }
    result
}

/// Maps `len` bytes of new memory at `addr`, or anywhere if that is 0. A failure ends the program.
#[allow(dead_code, reason = "not every program maps memory")]
pub fn map(addr: u64, len: u64) -> u64 {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | if addr == 0 { 0 } else { MAP_FIXED };
    let addr = call(__NR_mmap, [addr, len, (PROT_READ | PROT_WRITE).into(), flags.into(), !0]);
    assert!((addr as i64) > 0);
    addr
}

#[allow(dead_code, reason = "not every program sleeps")]
pub fn sleep(milliseconds: u64) {
    let time = [milliseconds / 1000, milliseconds % 1000 * 1_000_000];
    call(__NR_nanosleep, [time.as_ptr() as u64, 0, 0]);
}

/// Prints a line of `label` and `number`.
pub fn print(label: &str, mut number: u64) {
    let (mut digits, mut start) = ([b'\n'; 21], 20);
    while start == 20 || number > 0 {
        start -= 1;
        (digits[start % 21], number) = (b'0' + (number % 10) as u8, number / 10);
    }
    call(__NR_write, [1, label.as_ptr() as u64, label.len() as u64]);
    call(__NR_write, [1, (digits.as_ptr() as usize + start) as u64, (21 - start) as u64]);
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C" fn _start() -> ! {
    naked_asm!("mov rdi, rsp", "call {}", sym begin)
}

unsafe extern "C" fn begin(stack: *const usize) -> ! {
    crate::main(Start(stack));
    exit(0)
}

/// The stack that a program starts with: the number of arguments, those, the environment, and the
/// auxiliary vector. Each list ends with a 0.
#[derive(Clone, Copy)]
pub struct Start(*const usize);

impl Start {
    /// The argument at `place`, counted from 1, as a number. It is 0 if there is none.
    #[allow(dead_code, reason = "not every program has arguments")]
    pub fn number(self, place: usize) -> u64 {
        // SAFETY: this is that argument, or the 0 after the last.
        let (mut text, mut number) =
            (unsafe { *self.0.add(1 + place.min(*self.0)) } as *const u8, 0u64);
        // SAFETY: an argument ends with a zero byte.
        while let Some(digit @ b'0'..=b'9') = unsafe { text.as_ref() } {
            number = number.wrapping_mul(10).wrapping_add((digit - b'0').into());
            text = text.wrapping_add(1);
        }
        number
    }

    /// The value with this key in the auxiliary vector.
    #[allow(dead_code, reason = "not every program asks")]
    pub fn auxiliary(self, key: u32) -> Option<usize> {
        // SAFETY: no list is read beyond its end.
        unsafe {
            let mut at = self.0.add(*self.0 + 2);
            while *at != 0 {
                at = at.add(1);
            }
            let pairs = (0..).map(|n| *at.add(1 + 2 * n).cast::<[usize; 2]>());
            let mut pairs = pairs.take_while(|[key, _]| *key != 0);
            pairs.find(|[found, _]| *found == key as usize).map(|[_, value]| value)
        }
    }
}

fn exit(status: u64) -> ! {
    loop {
        call(__NR_exit_group, [status, 0, 0]);
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit(101)
}
