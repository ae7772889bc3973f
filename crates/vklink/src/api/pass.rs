//! Render passes, framebuffers and dynamic rendering.

use ash::vk::{self, Handle};

use crate::{
    command::{pass, record},
    objects::{
        handle::Wrapped,
        plain::{Crossings, describe_render_pass},
    },
    raw::slice,
};

macro_rules! crossings {
    ($info:ident) => {{
        let all = slice((*$info).p_dependencies, (*$info).dependency_count).iter();
        Crossings::of(all.map(|it| (it.src_subpass, it.dst_subpass, it.dependency_flags)))
    }};
}

commands! { commands:
    PFN_vkCreateRenderPass(device, info, _alloc, out) =>
        create!(
            device, out, create_render_pass, destroy_render_pass,
            |to| describe_render_pass(*info, &device.data().members[to.device], to), crossings!(info)
        );
    PFN_vkCreateRenderPass2(device, info, _alloc, out) =>
        create!(device, out, create_render_pass2, destroy_render_pass, |_| *info, crossings!(info));
    PFN_vkDestroyRenderPass(device, pass, _alloc) => destroy!(device, pass, destroy_render_pass);
    PFN_vkGetRenderAreaGranularity(device, pass, out) =>
        *out = device.data().ask(|below, to| below.get_render_area_granularity(to.value(pass)));
    PFN_vkCreateFramebuffer(device, info, _alloc, out) => {
        let imageless = (*info).flags.contains(vk::FramebufferCreateFlags::IMAGELESS);
        let views = slice((*info).p_attachments, if imageless { 0 } else { (*info).attachment_count });
        create!(device, out, create_framebuffer, destroy_framebuffer, |to| to.value(*info), views.to_vec())
    };
    PFN_vkDestroyFramebuffer(device, framebuffer, _alloc) => destroy!(device, framebuffer, destroy_framebuffer);

    PFN_vkCmdBeginRenderPass(buffer, info, contents) => {
        let (mask, areas) = pass::begin(buffer, &*info);
        record(buffer, mask, |below, commands, to| {
            below.cmd_begin_render_pass(commands, &to.value(*info).render_area(areas[to.device]), contents)
        })
    };
    PFN_vkCmdBeginRenderPass2(buffer, info, subpass) => {
        let (mask, areas) = pass::begin(buffer, &*info);
        record(buffer, mask, |below, commands, to| {
            below.cmd_begin_render_pass2(commands, &to.value(*info).render_area(areas[to.device]), &*subpass)
        })
    };
    PFN_vkCmdBeginRendering(buffer, info) => {
        let attachments = slice((*info).p_color_attachments, (*info).color_attachment_count);
        let views = attachments.iter().chain((*info).p_depth_attachment.as_ref()).map(|it| it.image_view);
        let views: smallvec::SmallVec<[_; 9]> = views.filter(|view| !view.is_null()).collect();
        let (mask, areas) = buffer.data_mut().begin_pass((*info).p_next, (*info).render_area, &views);
        record(buffer, mask, |below, commands, to| {
            below.cmd_begin_rendering(commands, &to.value(*info).render_area(areas[to.device]))
        })
    };
    PFN_vkCmdNextSubpass(buffer, contents) =>
        record(buffer, buffer.data().pass_mask(), |below, commands, _| below.cmd_next_subpass(commands, contents));
    PFN_vkCmdNextSubpass2(buffer, begin, end) =>
        record(buffer, buffer.data().pass_mask(), |below, commands, _| {
            below.cmd_next_subpass2(commands, &*begin, &*end)
        });
    PFN_vkCmdEndRenderPass(buffer) =>
        pass::end(buffer, |below, commands| below.cmd_end_render_pass(commands));
    PFN_vkCmdEndRenderPass2(buffer, end) =>
        pass::end(buffer, |below, commands| below.cmd_end_render_pass2(commands, &*end));
    PFN_vkCmdEndRendering(buffer) =>
        pass::end(buffer, |below, commands| below.cmd_end_rendering(commands));
}
