//! Swapchains, made for every usable device-group mode.

use std::collections::VecDeque;

use ash::{ext, vk};
use bevy_math::UVec2;
use bevy_window::{CompositeAlphaMode, PresentMode};

use super::{
    During, Result,
    full_screen::FullScreen,
    gpu::{Gpu, Owned},
    image::CANVAS_FORMAT,
    surface::{Surface, Wishes},
};
use crate::{DeviceGroupError, GroupPresentModes};

pub struct Swapchain {
    pub raw: Owned<vk::SwapchainKHR>,
    pub wishes: Wishes,
    pub modes: GroupPresentModes,
    pub full_screen: Option<FullScreen>,
    pub size: UVec2,
    /// Each image, with a semaphore per device for its present to wait on.
    pub images: Vec<(vk::Image, Vec<Owned<vk::Semaphore>>)>,
    /// Semaphores for acquiring, oldest first, each with the serial of the batch that waits on it.
    pub acquired: VecDeque<(Owned<vk::Semaphore>, u64)>,
    pub stale: bool,
    holds_full_screen: bool,
}

impl Swapchain {
    /// `None` while the surface has no area.
    pub fn new(
        surface: &Surface,
        wishes: Wishes,
        modes: GroupPresentModes,
        full_screen: Option<FullScreen>,
        old: Option<Self>,
    ) -> Result<Option<Self>> {
        let (gpu, api, device) = (&surface.gpu, &surface.api, surface.gpu.group.devices[0]);
        // SAFETY: the device supports the surface.
        let (formats, present_modes, limits) = unsafe {
            (
                api.get_physical_device_surface_formats(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfaceFormatsKHR")?,
                api.get_physical_device_surface_present_modes(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfacePresentModesKHR")?,
                api.get_physical_device_surface_capabilities(device, surface.raw)
                    .during("vkGetPhysicalDeviceSurfaceCapabilitiesKHR")?,
            )
        };
        let vector = |extent: vk::Extent2D| UVec2::new(extent.width, extent.height);
        let size = match limits.current_extent.width {
            u32::MAX => wishes
                .size
                .max(vector(limits.min_image_extent))
                .min(vector(limits.max_image_extent)),
            _ => vector(limits.current_extent),
        };
        if size.min_element() == 0 || size.cmpgt(gpu.capabilities.max_framebuffer).any() {
            return Ok(None);
        }
        // The canvas is copied bit for bit, so a UNORM image shows the same sRGB values.
        let offered = |&format: &vk::Format| {
            formats.contains(&vk::SurfaceFormatKHR {
                format,
                color_space: vk::ColorSpaceKHR::SRGB_NONLINEAR,
            })
        };
        let format = [CANVAS_FORMAT, vk::Format::B8G8R8A8_UNORM].into_iter().find(offered);
        let format = format
            .filter(|_| limits.supported_usage_flags.contains(vk::ImageUsageFlags::TRANSFER_DST));
        let format = format.ok_or(DeviceGroupError::Unsupported(
            "the surface has no 8-bit BGRA images that can be copied to",
        ))?;
        let most_images =
            if limits.max_image_count == 0 { u32::MAX } else { limits.max_image_count };

        let mut group = vk::DeviceGroupSwapchainCreateInfoKHR::default()
            .modes(vk::DeviceGroupPresentModeFlagsKHR::from_raw(modes.bits()));
        let mut structures = full_screen.map(FullScreen::structures);
        let mut info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface.raw)
            .min_image_count(wishes.images.max(limits.min_image_count).min(most_images))
            .image_format(format)
            .image_extent(vk::Extent2D { width: size.x, height: size.y })
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(limits.current_transform)
            .composite_alpha(composite_alpha(wishes.alpha_mode, limits.supported_composite_alpha))
            .present_mode(present_mode(wishes.present_mode, &present_modes))
            .clipped(true)
            .old_swapchain(old.as_ref().map_or(vk::SwapchainKHR::null(), |old| *old.raw))
            .push_next(&mut group);
        if let Some((control, monitor)) = &mut structures {
            info = info.push_next(control);
            if let Some(monitor) = monitor {
                info = info.push_next(monitor);
            }
        }
        // SAFETY: every parameter is one that the surface has just offered.
        let raw = gpu
            .own("vkCreateSwapchainKHR", unsafe { gpu.swapchains.create_swapchain(&info, None) })?;
        // SAFETY: the swapchain is alive.
        let images = unsafe { gpu.swapchains.get_swapchain_images(*raw) }
            .during("vkGetSwapchainImagesKHR")?;
        let with_semaphores =
            |image| Ok((image, gpu.all().iter().map(|_| gpu.semaphore()).collect::<Result<_>>()?));
        let images = images.into_iter().map(with_semaphores).collect::<Result<_>>()?;
        Ok(Some(Self {
            raw,
            wishes,
            modes,
            full_screen,
            size,
            images,
            acquired: VecDeque::new(),
            stale: false,
            holds_full_screen: false,
        }))
    }

    /// Takes exclusive full screen if the game wants it. The system may say no, as it does to a
    /// window without focus; the window then presents as usual until it is next disturbed.
    pub fn claim_full_screen(&mut self, gpu: &Gpu) {
        if !self.holds_full_screen
            && self.full_screen.is_some_and(|full_screen| full_screen.exclusive)
        {
            let api = ext::full_screen_exclusive::Device::new(&gpu.group.instance.raw, &gpu.device);
            // SAFETY: the swapchain is application-controlled, current, and does not hold the mode.
            self.holds_full_screen =
                unsafe { api.acquire_full_screen_exclusive_mode(*self.raw) }.is_ok();
        }
    }
}

/// Falls back as Bevy's own renderer does.
fn present_mode(wish: PresentMode, offered: &[vk::PresentModeKHR]) -> vk::PresentModeKHR {
    use vk::PresentModeKHR as Mode;
    let preferred: &[Mode] = match wish {
        PresentMode::AutoVsync | PresentMode::FifoRelaxed => &[Mode::FIFO_RELAXED],
        PresentMode::AutoNoVsync => &[Mode::IMMEDIATE, Mode::MAILBOX],
        PresentMode::Mailbox => &[Mode::MAILBOX, Mode::IMMEDIATE],
        PresentMode::Immediate => &[Mode::IMMEDIATE],
        PresentMode::Fifo => &[],
    };
    preferred.iter().copied().find(|mode| offered.contains(mode)).unwrap_or(Mode::FIFO)
}

fn composite_alpha(
    wish: CompositeAlphaMode,
    offered: vk::CompositeAlphaFlagsKHR,
) -> vk::CompositeAlphaFlagsKHR {
    use vk::CompositeAlphaFlagsKHR as Alpha;
    let preferred = match wish {
        CompositeAlphaMode::Auto | CompositeAlphaMode::Opaque => Alpha::OPAQUE,
        CompositeAlphaMode::PreMultiplied => Alpha::PRE_MULTIPLIED,
        CompositeAlphaMode::PostMultiplied => Alpha::POST_MULTIPLIED,
        CompositeAlphaMode::Inherit => Alpha::INHERIT,
    };
    let order = [preferred, Alpha::OPAQUE, Alpha::INHERIT, Alpha::PRE_MULTIPLIED];
    order.into_iter().find(|&alpha| offered.contains(alpha)).unwrap_or(Alpha::POST_MULTIPLIED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use vk::PresentModeKHR as Mode;

    #[test]
    fn the_windows_present_mode_is_honoured_or_falls_back() {
        assert_eq!(
            present_mode(PresentMode::Mailbox, &[Mode::FIFO, Mode::IMMEDIATE, Mode::MAILBOX]),
            Mode::MAILBOX
        );
        assert_eq!(
            present_mode(PresentMode::AutoNoVsync, &[Mode::FIFO, Mode::MAILBOX]),
            Mode::MAILBOX
        );
        assert_eq!(present_mode(PresentMode::Immediate, &[Mode::FIFO, Mode::MAILBOX]), Mode::FIFO);
        assert_eq!(present_mode(PresentMode::Fifo, &[Mode::IMMEDIATE, Mode::FIFO]), Mode::FIFO);
    }
}
