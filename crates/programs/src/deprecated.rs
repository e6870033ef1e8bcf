//! Earlier names of public items, which keep released users compiling.

impl crate::Programs {
    #[doc(hidden)]
    #[deprecated(note = "use `stop_unadopted`")]
    pub fn stop_strays(&self, handovers: &baton_update::Handovers) {
        self.stop_unadopted(handovers);
    }
}
