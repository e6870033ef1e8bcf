//! Signals.
//!
//! No signal comes from outside, and no handler is ever run. But a program may end itself with a
//! signal, as `abort` does, and whether that works depends on its actions and its mask. So those
//! are kept.

use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use zerocopy::IntoBytes;

use super::Answer;
use super::transfer::Buffer;
use crate::caller::Caller;
use crate::next::{End, Next};

const SET_SIZE: u64 = size_of::<kernel_sigset_t>() as u64;
const UNSTOPPABLE: u64 = bit(SIGKILL) | bit(SIGSTOP);
/// `SIG_DFL` and `SIG_IGN`, the two values of a handler that are not addresses.
const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;

const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// What delivering a signal would do.
#[derive(PartialEq, Eq)]
enum Effect {
    Nothing,
    End,
    /// The signal would run a handler or stop the program, and Baton can do neither.
    Impossible,
}

impl Caller<'_, '_> {
    fn effect(&self, signal: u32) -> Effect {
        let [handler, ..] = self.extra.actions[signal as usize - 1];
        match (handler, signal) {
            (IGNORE, _) | (DEFAULT, SIGCHLD | SIGCONT | SIGURG | SIGWINCH) => Effect::Nothing,
            (DEFAULT, SIGSTOP | SIGTSTP | SIGTTIN | SIGTTOU) => Effect::Impossible,
            (DEFAULT, _) => Effect::End,
            _ => Effect::Impossible,
        }
    }

    pub(super) fn sigaction(&mut self, signal: u32, new: u64, old: u64, set_size: u64) -> Answer {
        if set_size != SET_SIZE || !(1..=_NSIG).contains(&signal) {
            return Err(EINVAL);
        }
        let before = self.extra.actions[signal as usize - 1];
        if new != 0 {
            let action: [u8; size_of::<kernel_sigaction>()] = self.get(new)?;
            if bit(signal) & UNSTOPPABLE != 0 {
                return Err(EINVAL);
            }
            self.extra.actions[signal as usize - 1] = zerocopy::transmute!(action);
            if self.effect(signal) == Effect::Nothing {
                self.extra.pending &= !bit(signal);
            }
        }
        self.put_unless_null(old, before.as_bytes())
    }

    pub(super) fn sigprocmask(&mut self, how: u32, new: u64, old: u64, set_size: u64) -> Answer {
        if set_size != SET_SIZE {
            return Err(EINVAL);
        }
        let before = self.extra.blocked;
        if new != 0 {
            let set = u64::from_le_bytes(self.get(new)?) & !UNSTOPPABLE;
            self.extra.blocked = match how {
                SIG_BLOCK => before | set,
                SIG_UNBLOCK => before & !set,
                SIG_SETMASK => set,
                _ => return Err(EINVAL),
            };
        }
        if self.deliver() {
            return Ok(0);
        }
        self.put_unless_null(old, before.as_bytes())
    }

    /// Runs a call that may `wait`, with the signals in `set` blocked in place of the usual ones.
    pub(super) fn with_mask(&mut self, set: Buffer, wait: &dyn Fn(&mut Self) -> Answer) -> Answer {
        if set.addr == 0 {
            return wait(self);
        } else if set.len != SET_SIZE {
            return Err(EINVAL);
        }
        let mask = u64::from_le_bytes(self.get(set.addr)?) & !UNSTOPPABLE;
        let ready = wait(self)?;
        if ready == 0 {
            let usual = core::mem::replace(&mut self.extra.blocked, mask);
            self.deliver();
            self.extra.blocked = usual;
        }
        Ok(ready)
    }

    /// Acts on the signals that are pending and not blocked, and says whether one ends the program.
    /// A signal that has got a handler since it was sent ends it too, because it is too late to
    /// refuse the sending.
    fn deliver(&mut self) -> bool {
        let due = self.extra.pending & !self.extra.blocked;
        let mut signals = (1..=_NSIG).filter(|signal| due & bit(*signal) != 0);
        match signals.find(|signal| self.effect(*signal) != Effect::Nothing) {
            Some(signal) => self.next = Next::End(End::Signal(signal)),
            None => self.extra.pending &= !due,
        }
        matches!(self.next, Next::End(_))
    }

    pub(super) fn kill(&mut self, id: i32, signal: u32) -> Answer {
        // 0 and the negative ids name process groups, and each program is alone in its own.
        let target = if id == 0 { self.process.id } else { id.unsigned_abs().into() };
        if id == -1 || self.others.has(target) {
            return Err(EPERM);
        } else if target != self.process.id {
            return Err(ESRCH);
        } else if signal > _NSIG {
            return Err(EINVAL);
        } else if signal == 0 {
            return Ok(0);
        } else if self.effect(signal) == Effect::Impossible {
            return Err(ENOSYS);
        }
        self.extra.pending |= bit(signal);
        self.deliver();
        Ok(0)
    }

    pub(super) fn tgkill(&mut self, group: i32, id: i32, signal: u32) -> Answer {
        match id {
            _ if group <= 0 || id <= 0 => Err(EINVAL),
            _ if group != id => Err(ESRCH),
            _ => self.kill(id, signal),
        }
    }
}
