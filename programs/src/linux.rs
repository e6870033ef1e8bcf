//! What a program needs in place of a C library. Nothing here needs a relocation.

use core::arch::{asm, naked_asm};

pub fn call(number: u64, [first, second, third]: [u64; 3]) {
    // SAFETY: the callers pass what each system call expects.
    unsafe {
        asm!("syscall", inout("rax") number => _, in("rdi") first, in("rsi") second, in("rdx") third, out("rcx") _, out("r11") _)
    }
}

pub fn sleep(milliseconds: u64) {
    let time = [milliseconds / 1000, milliseconds % 1000 * 1_000_000];
    call(35, [time.as_ptr() as u64, 0, 0]);
}

/// Prints a line of `label` and `number`.
pub fn print(label: &str, mut number: u64) {
    let (mut digits, mut start) = ([b'\n'; 21], 20);
    while start == 20 || number > 0 {
        start -= 1;
        (digits[start % 21], number) = (b'0' + (number % 10) as u8, number / 10);
    }
    call(1, [1, label.as_ptr() as u64, label.len() as u64]);
    call(1, [1, (digits.as_ptr() as usize + start) as u64, (21 - start) as u64]);
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C" fn _start() -> ! {
    naked_asm!("mov rdi, [rsp + 16]", "call {}", sym begin)
}

/// Calls `main` with the first argument as a number, or 0.
unsafe extern "C" fn begin(mut text: *const u8) -> ! {
    let mut number: u64 = 0;
    // SAFETY: an argument ends with a zero byte, and the list of them with a null pointer.
    while let Some(digit @ b'0'..=b'9') = unsafe { text.as_ref() } {
        (number, text) =
            (number.wrapping_mul(10).wrapping_add((digit - b'0').into()), text.wrapping_add(1));
    }
    crate::main(number);
    exit(0)
}

fn exit(status: u64) -> ! {
    loop {
        call(231, [status, 0, 0]);
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit(101)
}
