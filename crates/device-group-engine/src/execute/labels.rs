//! Passing wgpu's debug labels on to the driver.
//!
//! A gather or a pass starts a new command buffer, and Mesa 22.3 crashes on a label that ends in
//! another than it began in. So each step is wrapped in all the labels that are open.

use ash::{ext::debug_utils, vk};
use device_group_vulkan::commands::Commands;

use crate::command::Label;

/// `None` where labels are discarded.
#[derive(Clone, Copy)]
pub struct Labels<'a>(pub Option<&'a debug_utils::Device>);

impl Labels<'_> {
    /// Begins labels, which the caller must [`close`](Self::close) in the same command buffer.
    pub fn open(self, labels: &[&Label], commands: Commands) {
        // SAFETY: only labels that begin are recorded.
        labels.iter().for_each(|label| unsafe { self.record(label, commands) });
    }

    /// # Safety
    /// These labels must have been opened in the command buffer.
    pub unsafe fn close(self, labels: &[&Label], commands: Commands) {
        // SAFETY: the caller has opened as many.
        labels.iter().for_each(|_| unsafe { self.record(&Label::End, commands) });
    }

    /// # Safety
    /// A label that ends must have been begun in the command buffer.
    pub unsafe fn record(self, label: &Label, commands: Commands) {
        let raw = commands.raw();
        let Some(api) = self.0 else { return };
        let named = |name| vk::DebugUtilsLabelEXT::default().label_name(name);
        // SAFETY: the buffer is recording, and `api` exists only if the extension is enabled.
        unsafe {
            match label {
                Label::Begin(name) => api.cmd_begin_debug_utils_label(raw, &named(name)),
                Label::End => api.cmd_end_debug_utils_label(raw),
                Label::Insert(name) => api.cmd_insert_debug_utils_label(raw, &named(name)),
            }
        }
    }
}
