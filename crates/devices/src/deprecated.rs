//! Earlier names of public items, which keep released users compiling.

#[doc(hidden)]
#[deprecated(note = "use `DeviceTable`")]
pub type Board = crate::format::DeviceTable;

impl crate::Devices {
    #[doc(hidden)]
    #[deprecated(note = "use `are_unadopted_running`")]
    pub fn are_strays_running(&self) -> bool {
        self.are_unadopted_running()
    }
}
