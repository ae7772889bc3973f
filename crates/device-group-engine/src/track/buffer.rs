//! Buffers.

use ash::vk;
use device_group_vulkan::timeline::SyncPoints;

use super::uploaded::Uploaded;

/// Who has written a buffer, which says what the graph has to be told of it.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Writers {
    /// Only transfers, which every device makes. It is [unlisted](device_group_graph::ResourceId::Unlisted).
    #[default]
    Transfers,
    /// Shaders too, but only ones that every device runs.
    RepeatedShaders,
    /// Shaders that [build lists](crate::hints::Role::BuildsLists). The last one that used it was at this time.
    ListBuilders(Clock),
    /// Some step that not every device runs in full, and whose results the others must be sent.
    Divergent,
}

/// The numbers of a frame and of a submission.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Clock {
    pub frame: u64,
    pub submission: u64,
}

pub struct BufferState {
    pub(super) size: u64,
    pub(super) writers: Writers,
    /// The batches that last wrote it. Set only for a buffer that the host reads, which has one
    /// instance for all devices.
    pub(super) read_back: Option<SyncPoints>,
    /// The host's copy of its contents. Set only for a buffer of uniforms, vertices or indices.
    pub(super) uploaded: Option<Box<Uploaded>>,
    /// The last frame in which a shader stored to it.
    pub(super) stored_in: Option<u64>,
}

impl BufferState {
    pub fn new(size: u64, usage: vk::BufferUsageFlags) -> Self {
        // wgpu lets a buffer that the host reads be nothing else but the end of a copy.
        let read_back = (usage == vk::BufferUsageFlags::TRANSFER_DST).then(SyncPoints::new);
        let uploaded = Uploaded::for_usage(usage).map(Box::new);
        Self { size, writers: Writers::default(), read_back, uploaded, stored_in: None }
    }

    pub fn is_read_back(&self) -> bool {
        self.read_back.is_some()
    }
}
