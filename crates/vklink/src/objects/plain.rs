//! Objects that are simply made once on every device, and the small ones that live on the host.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicUsize},
};

use ash::vk;
use parking_lot::Mutex;

use super::lower::Target;
use super::lower::wrapped;
use crate::{hardware::member::Member, raw::slice};

wrapped! {
    Event: Arc<Event>,
    Framebuffer: Vec<vk::ImageView>,
    PrivateDataSlot: PrivateData,
    RenderPass: Crossings,
    Sampler: (),
    SamplerYcbcrConversion: (),
}

#[derive(Default)]
pub(crate) struct Event {
    /// The device that last set or reset the event, and so knows its state.
    pub owner: AtomicUsize,
}

pub(crate) type PrivateData = Mutex<HashMap<(vk::ObjectType, u64), u64>>;

/// A render pass's create info, as one member's driver can take it.
pub(crate) unsafe fn describe_render_pass<'a>(
    mut info: vk::RenderPassCreateInfo<'a>,
    member: &Member,
    to: &Target,
) -> vk::RenderPassCreateInfo<'a> {
    if member.gpu.quirks.reads_empty_resolve_lists {
        let subpasses = to.arena.alloc_slice_copy(slice(info.p_subpasses, info.subpass_count));
        let colourless = subpasses.iter_mut().filter(|it| it.color_attachment_count == 0);
        colourless.for_each(|it| it.p_resolve_attachments = std::ptr::null());
        info.p_subpasses = subpasses.as_ptr();
    }
    info
}

/// Where a render pass's dependencies have `VK_DEPENDENCY_DEVICE_GROUP_BIT`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Crossings {
    pub before: bool,
    pub within: bool,
    pub after: bool,
}

impl Crossings {
    /// From each dependency's source subpass, destination subpass and flags.
    pub fn of(dependencies: impl Iterator<Item = (u32, u32, ash::vk::DependencyFlags)>) -> Self {
        use ash::vk::{DependencyFlags, SUBPASS_EXTERNAL};
        let mut all = Self::default();
        for (from, to, _) in dependencies.filter(|it| it.2.contains(DependencyFlags::DEVICE_GROUP))
        {
            match (from, to) {
                (SUBPASS_EXTERNAL, _) => all.before = true,
                (_, SUBPASS_EXTERNAL) => all.after = true,
                _ => all.within = true,
            }
        }
        all
    }
}
