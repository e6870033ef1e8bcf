//! Making sure, just before the jump, that a Linux successor still has enough scratch.
//!
//! Linux adds some of the free memory to its scratch, and the load has counted on that. But the kernel
//! goes on serving after a load, and files that were written since may have filled that memory.

use anyhow::Result;

use crate::Kernel;
use crate::loader::ImageLoader;

pub fn check_scratch_again(kernel: &mut Kernel) -> Result<()> {
    if !kernel.update.loaded().is_some_and(|(_, hop)| hop.image.is_linux()) {
        return Ok(());
    }
    // The handover takes memory too, so it has to be up to date.
    kernel.update.idle();
    if kernel.handovers().hands_over()
        && let Some(outgoing) = kernel.handovers().outgoing()
        && let Some((successor, hop)) = kernel.update.loaded()
    {
        let loader = ImageLoader::new(kernel, None, successor.initrd_size);
        loader.check(hop, Some(&outgoing.handover()))?;
    }
    Ok(())
}
