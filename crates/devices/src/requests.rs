//! The numbers and the arguments of Linux's ioctls.
//!
//! The crates with Linux's bindings need `std`, so the kernel cannot use them. The structs are
//! declared again here, and a test compares each field's offset with theirs.
#![forbid(unsafe_code)]

use baton_programs::Client;
use linux_raw_sys::errno::{E2BIG, EINVAL};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const VFIO_DEVICE_GET_INFO: u32 = 0x3b6b;
pub const VFIO_DEVICE_GET_REGION_INFO: u32 = 0x3b6c;
pub const VFIO_DEVICE_BIND_IOMMUFD: u32 = 0x3b76;
pub const VFIO_DEVICE_ATTACH_IOMMUFD_PT: u32 = 0x3b77;
pub const IOMMU_DESTROY: u32 = 0x3b80;
pub const IOMMU_IOAS_ALLOC: u32 = 0x3b81;
pub const IOMMU_IOAS_IOVA_RANGES: u32 = 0x3b84;
pub const IOMMU_IOAS_MAP: u32 = 0x3b85;
pub const IOMMU_IOAS_UNMAP: u32 = 0x3b86;

/// Declares the arguments. Each starts with its own size, so that Linux can add fields at the end.
/// Only the fields that every version of Linux requires are listed.
macro_rules! arguments {
    ($($name:ident like $binding:ty { $($field:ident: $type:ty),* })*) => {
        $(
            #[derive(FromBytes, IntoBytes, Immutable)]
            #[repr(C)]
            pub struct $name { own_size: u32, $(pub $field: $type),* }
        )*

        #[test]
        fn each_field_lies_where_linux_has_it() {
            use core::mem::offset_of;
            use {iommufd_bindings::*, vfio_bindings::bindings::vfio::*};
            $($(assert_eq!(offset_of!($name, $field), offset_of!($binding, $field));)*)*
        }
    };
}

arguments! {
    DeviceInfo like vfio_device_info { flags: u32, num_regions: u32, num_irqs: u32 }
    RegionInfo like vfio_region_info { flags: u32, index: u32, cap_offset: u32, size: u64, offset: u64 }
    Bind like vfio_device_bind_iommufd { flags: u32, iommufd: i32, out_devid: u32 }
    Attach like vfio_device_attach_iommufd_pt { flags: u32, pt_id: u32 }
    Destroy like iommu_destroy { id: u32 }
    Alloc like iommu_ioas_alloc { flags: u32, out_ioas_id: u32 }
    Ranges like iommu_ioas_iova_ranges { ioas_id: u32, num_iovas: u32, __reserved: u32, allowed_iovas: u64, out_iova_alignment: u64 }
    Map like iommu_ioas_map { flags: u32, ioas_id: u32, __reserved: u32, user_va: u64, length: u64, iova: u64 }
    Unmap like iommu_ioas_unmap { ioas_id: u32, iova: u64, length: u64 }
}

/// The argument of an ioctl, in the memory of the program that has made it.
pub struct Request<'a> {
    pub client: &'a mut dyn Client,
    pub addr: u64,
}

impl Request<'_> {
    /// Reads the argument as VFIO does, which ignores whatever follows the fields that it knows.
    pub fn read<T: FromBytes + IntoBytes>(&mut self) -> Result<T, u32> {
        if self.stated_size()? < size_of::<T>() as u64 {
            return Err(EINVAL);
        }
        let mut argument = T::new_zeroed();
        self.client.read(self.addr, argument.as_mut_bytes())?;
        Ok(argument)
    }

    /// Reads the argument as iommufd does, which refuses it unless only zeros follow the fields
    /// that it knows.
    pub fn read_strictly<T: FromBytes + IntoBytes>(&mut self) -> Result<T, u32> {
        let argument = self.read()?;
        let (size, mut tail) = (self.stated_size()?, [0; 256]);
        for offset in (size_of::<T>() as u64..size).step_by(tail.len()) {
            let tail = &mut tail[..(size - offset).min(256) as usize];
            self.client.read(self.addr + offset, tail)?;
            if tail.iter().any(|byte| *byte != 0) {
                return Err(E2BIG);
            }
        }
        Ok(argument)
    }

    /// Writes the argument back to the program, with the results in it.
    pub fn answer<T: IntoBytes + Immutable>(&mut self, argument: T) -> Result<(), u32> {
        self.client.write(self.addr, argument.as_bytes())
    }

    fn stated_size(&mut self) -> Result<u64, u32> {
        let mut size = 0u32;
        self.client.read(self.addr, size.as_mut_bytes())?;
        Ok(size.into())
    }
}
