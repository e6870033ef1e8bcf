//! A PCI device for a program, through Linux's VFIO and iommufd.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::{io, ptr};

use anyhow::{Context, Result};
use iommufd_bindings::*;
use vfio_bindings::bindings::vfio::*;

/// The numbers of the ioctls.
#[expect(missing_docs, reason = "they are Linux's")]
pub mod request {
    use iommufd_bindings::*;
    use vfio_bindings::bindings::vfio::{VFIO_BASE, VFIO_TYPE};

    const VFIO: u32 = (VFIO_TYPE as u32) << 8 | VFIO_BASE;
    const IOMMUFD: u32 = (IOMMUFD_TYPE as u32) << 8;
    pub const GET_INFO: u32 = VFIO + 7;
    pub const GET_REGION_INFO: u32 = VFIO + 8;
    pub const BIND: u32 = VFIO + 18;
    pub const ATTACH: u32 = VFIO + 19;
    pub const DESTROY: u32 = IOMMUFD | IOMMUFD_CMD_DESTROY;
    pub const ALLOC: u32 = IOMMUFD | IOMMUFD_CMD_IOAS_ALLOC;
    pub const RANGES: u32 = IOMMUFD | IOMMUFD_CMD_IOAS_IOVA_RANGES;
    pub const MAP: u32 = IOMMUFD | IOMMUFD_CMD_IOAS_MAP;
    pub const UNMAP: u32 = IOMMUFD | IOMMUFD_CMD_IOAS_UNMAP;
}

/// The device may read a mapping.
pub const READABLE: u32 = iommufd_ioas_map_flags_IOMMU_IOAS_MAP_READABLE;
/// It may write to it.
pub const WRITEABLE: u32 = iommufd_ioas_map_flags_IOMMU_IOAS_MAP_WRITEABLE;
/// The caller chooses its address.
pub const FIXED: u32 = iommufd_ioas_map_flags_IOMMU_IOAS_MAP_FIXED_IOVA;

/// The size of a `T`, with which each argument starts.
pub fn size<T>() -> u32 {
    size_of::<T>() as u32
}

/// Makes an ioctl, and returns its argument as the kernel has left it.
///
/// # Safety
/// 1. `argument` is what `request` takes, and the memory that it names may be used in that way.
pub unsafe fn ioctl<T>(file: &File, request: u32, mut argument: T) -> io::Result<T> {
    // SAFETY: the caller vouches for it.
    match unsafe { libc::ioctl(file.as_raw_fd(), request as _, &raw mut argument) } {
        0 => Ok(argument),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Opens a special file.
pub fn open(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

/// Maps `len` bytes of `file`, or else of zeros.
pub fn mmap(len: usize, file: Option<&File>, offset: u64) -> io::Result<*mut u8> {
    let (flags, fd) = match file {
        Some(file) => (libc::MAP_SHARED, file.as_raw_fd()),
        None => (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1),
    };
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the mapping is new.
    match unsafe { libc::mmap(ptr::null_mut(), len, access, flags, fd, offset as i64) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        start => Ok(start.cast()),
    }
}

/// A device with an address space of its own, and the right to DMA.
pub struct Device {
    /// Its own file.
    pub file: File,
    /// `/dev/iommu`.
    pub iommu: File,
    /// The id of its address space.
    pub space: u32,
    /// Where `file` has its configuration space.
    pub config: u64,
}

impl Device {
    /// Takes the first free device that has this vendor and device id.
    pub fn find(vendor: u16, device: u16) -> Result<Self> {
        let iommu = || open("/dev/iommu").context("cannot open /dev/iommu; `devices` may say why");
        iommu()?;
        for file in (0..).map_while(|number| open(&format!("/dev/vfio/devices/vfio{number}")).ok())
        {
            if let Ok(found) = Self::take(file, iommu()?)
                && found.read_config(0)? == u32::from(device) << 16 | u32::from(vendor)
            {
                const COMMAND: u64 = 4;
                const MEMORY_AND_DMA: u16 = 6;
                found.file.write_all_at(&MEMORY_AND_DMA.to_le_bytes(), found.config + COMMAND)?;
                return Ok(found);
            }
        }
        anyhow::bail!("no device is free that vfio-pci.ids={vendor:04x}:{device:04x} would give")
    }

    fn take(file: File, iommu: File) -> io::Result<Self> {
        let bind = vfio_device_bind_iommufd {
            argsz: size::<vfio_device_bind_iommufd>(),
            iommufd: iommu.as_raw_fd(),
            ..Default::default()
        };
        let alloc = iommu_ioas_alloc { size: size::<iommu_ioas_alloc>(), ..Default::default() };
        let argsz = size::<vfio_device_attach_iommufd_pt>();
        // SAFETY: each has its own argument, and none names memory.
        let space = unsafe {
            ioctl(&file, request::BIND, bind)?;
            let pt_id = ioctl(&iommu, request::ALLOC, alloc)?.out_ioas_id;
            ioctl(
                &file,
                request::ATTACH,
                vfio_device_attach_iommufd_pt { argsz, pt_id, ..Default::default() },
            )?;
            pt_id
        };
        let mut device = Self { file, iommu, space, config: 0 };
        device.config = device.region(VFIO_PCI_CONFIG_REGION_INDEX)?.offset;
        Ok(device)
    }

    /// The size and the offset of a BAR, or of another region.
    pub fn region(&self, index: u32) -> io::Result<vfio_region_info> {
        let info =
            vfio_region_info { argsz: size::<vfio_region_info>(), index, ..Default::default() };
        // SAFETY: it is that request's argument.
        unsafe { ioctl(&self.file, request::GET_REGION_INFO, info) }
    }

    /// Maps the whole of a BAR.
    pub fn map_bar(&self, index: u32) -> io::Result<*mut u8> {
        let region = self.region(index)?;
        mmap(region.size as usize, Some(&self.file), region.offset)
    }

    /// Reads a word of configuration space.
    pub fn read_config(&self, register: u8) -> io::Result<u32> {
        let mut word = [0; 4];
        self.file.read_exact_at(&mut word, self.config + u64::from(register))?;
        Ok(u32::from_le_bytes(word))
    }

    /// Writes one.
    pub fn write_config(&self, register: u8, word: u32) -> io::Result<()> {
        self.file.write_all_at(&word.to_le_bytes(), self.config + u64::from(register))
    }

    /// Lets the device reach `length` bytes at `start`, and returns its address for them.
    ///
    /// # Safety
    /// 1. No reference to them is alive while the device writes there.
    pub unsafe fn map(
        &self,
        start: *mut u8,
        length: u64,
        iova: u64,
        flags: u32,
    ) -> io::Result<u64> {
        let (size, ioas_id, user_va) = (size::<iommu_ioas_map>(), self.space, start as u64);
        let map = iommu_ioas_map { size, flags, ioas_id, user_va, length, iova, __reserved: 0 };
        // SAFETY: the caller vouches for the memory.
        Ok(unsafe { ioctl(&self.iommu, request::MAP, map) }?.iova)
    }

    /// Undoes that, and returns how many bytes were mapped there.
    pub fn unmap(&self, iova: u64, length: u64) -> io::Result<u64> {
        let unmap = iommu_ioas_unmap {
            size: size::<iommu_ioas_unmap>(),
            ioas_id: self.space,
            iova,
            length,
        };
        // SAFETY: it is that request's argument.
        Ok(unsafe { ioctl(&self.iommu, request::UNMAP, unmap) }?.length)
    }
}
