//! Passing wgpu's debug labels on to the driver.
//!
//! A gather or a pass starts a new command buffer, and Mesa 22.3 crashes on a label that ends in
//! another than it began in. So each step is wrapped in all the labels that are open.

use ash::{ext::debug_utils, vk};
use device_group_vulkan::commands::Commands;

use crate::command::Label;

#[derive(Clone)]
pub struct Labels<'a> {
    /// `None` where labels are discarded.
    api: Option<&'a debug_utils::Device>,
    open: Vec<&'a Label<'a>>,
}

/// Each `unsafe fn` needs a command buffer that is recording, in which every label that is begun is ended.
impl<'a> Labels<'a> {
    pub fn new(api: Option<&'a debug_utils::Device>) -> Self {
        Self { api, open: Vec::new() }
    }

    /// Takes a label from between the steps.
    pub fn follow(&mut self, label: &'a Label<'a>) {
        match label {
            Label::Begin(_) if self.api.is_some() => self.open.push(label),
            Label::End => _ = self.open.pop(),
            _ => {}
        }
    }

    /// Records a label in its own place, unless it ends one that was begun in an earlier submission.
    pub unsafe fn pass_on(&mut self, label: &'a Label<'a>, commands: Commands) {
        if !(matches!(label, Label::End) && self.open.is_empty()) {
            // SAFETY: the caller's buffer is recording, and has had every label that is open.
            unsafe { self.record(label, commands) };
        }
        self.follow(label);
    }

    pub unsafe fn open(&self, commands: Commands) {
        // SAFETY: the caller's buffer is recording, and the caller closes these labels in it.
        self.open.iter().for_each(|label| unsafe { self.record(label, commands) });
    }

    pub unsafe fn close(&self, commands: Commands) {
        // SAFETY: the caller has opened as many labels in this recording buffer.
        self.open.iter().for_each(|_| unsafe { self.record(&Label::End, commands) });
    }

    pub unsafe fn around(&self, commands: Commands, record: impl FnOnce()) {
        // SAFETY: the caller's buffer is recording, and the labels are closed in it.
        unsafe {
            self.open(commands);
            record();
            self.close(commands);
        }
    }

    pub unsafe fn record(&self, label: &Label, Commands { raw, .. }: Commands) {
        let Some(api) = self.api else { return };
        let named = |name| vk::DebugUtilsLabelEXT::default().label_name(name);
        // SAFETY: the caller's buffer is recording, and `api` exists only if the extension is enabled.
        unsafe {
            match label {
                Label::Begin(name) => api.cmd_begin_debug_utils_label(raw, &named(name)),
                Label::End => api.cmd_end_debug_utils_label(raw),
                Label::Insert(name) => api.cmd_insert_debug_utils_label(raw, &named(name)),
            }
        }
    }
}
