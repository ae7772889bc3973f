//! A copy into another device's memory, in two halves.

use ash::vk;

use super::{arena::Lease, ownership::Commands, pinned::Span};

/// What a sender leaves in host memory, and how its owner finishes the copy.
pub(crate) struct PeerCopy {
    pub owner: usize,
    /// The owner's buffer over the lease.
    pub source: vk::Buffer,
    /// The bytes that the CPU must refresh first, if the owner has only a mirror of the source.
    pub mirror: Option<Span>,
    pub target: Unpack,
    /// The queue family that unpacks it.
    pub family: u32,
    pub lease: Lease,
}

/// The owner's half of a copy, in the driver's handles. Sources count from the buffer's start.
pub(crate) enum Unpack {
    Buffer(vk::Buffer, Vec<vk::BufferCopy>),
    Image(vk::Image, vk::ImageLayout, vk::BufferImageCopy),
}

impl Unpack {
    /// The same copy, from `offset` bytes further into its source.
    pub fn shifted(mut self, offset: u64) -> Self {
        match &mut self {
            Self::Buffer(_, regions) => regions.iter_mut().for_each(|it| it.src_offset += offset),
            Self::Image(.., region) => region.buffer_offset += offset,
        }
        self
    }
}

impl PeerCopy {
    /// # Safety
    /// The command buffer must be the receiver's, and be recording outside a render pass. It may run only once the
    /// sender's batch has ended, and `self` must be kept until it has.
    pub unsafe fn unpack(&self, commands: Commands) {
        self.lease.acquire(commands);
        let (owner, commands) = (&commands.member.device, commands.raw);
        // It may overwrite an earlier peer copy.
        let (stage, write) = (vk::PipelineStageFlags::TRANSFER, vk::AccessFlags::TRANSFER_WRITE);
        let barrier = vk::MemoryBarrier::default().src_access_mask(write).dst_access_mask(write);
        owner.cmd_pipeline_barrier(
            commands,
            stage,
            stage,
            Default::default(),
            &[barrier],
            &[],
            &[],
        );
        match &self.target {
            Unpack::Buffer(buffer, regions) => {
                owner.cmd_copy_buffer(commands, self.source, *buffer, regions)
            }
            Unpack::Image(image, layout, region) => {
                owner.cmd_copy_buffer_to_image(commands, self.source, *image, *layout, &[*region])
            }
        }
    }
}
