//! A client with a window one pixel high.

use std::time::Duration;

use ash::{
    khr,
    prelude::VkResult,
    vk::{self, DeviceGroupPresentModeFlagsKHR as Modes, ImageLayout as Layout},
};
use x11rb::{
    connection::Connection, protocol::xproto::*, wrapper::ConnectionExt as _,
    xcb_ffi::XCBConnection,
};

use crate::{
    client::{Client, FORMAT, WIDTH, columns, whole_image},
    x_server::{XServer, eventually},
};

pub struct Screen {
    pub client: Client,
    pub api: khr::swapchain::Device,
    pub surface: vk::SurfaceKHR,
    pub swapchain: vk::SwapchainKHR,
    _connection: XCBConnection,
    server: XServer,
}

impl Screen {
    /// With a swapchain for `modes`.
    pub fn new(modes: Modes, adjust: impl FnOnce(&mut vklink::Config)) -> Self {
        let (server, client) = (XServer::start(), Client::with(adjust));
        let connection =
            XCBConnection::connect(Some(&std::ffi::CString::new(&*server.name).unwrap()))
                .unwrap()
                .0;
        let (window, root) = (connection.generate_id().unwrap(), connection.setup().roots[0].root);
        connection
            .create_window(
                0,
                window,
                root,
                0,
                0,
                WIDTH as u16,
                1,
                0,
                WindowClass::INPUT_OUTPUT,
                0,
                &Default::default(),
            )
            .unwrap();
        connection.map_window(window).unwrap();
        connection.sync().unwrap();
        let api = khr::swapchain::Device::new(&client.instance, &client);
        unsafe {
            let info = vk::XcbSurfaceCreateInfoKHR::default()
                .connection(connection.get_raw_xcb_connection())
                .window(window);
            let surface = khr::xcb_surface::Instance::new(&client.entry, &client.instance)
                .create_xcb_surface(&info, None)
                .unwrap();
            let mut group = vk::DeviceGroupSwapchainCreateInfoKHR::default().modes(modes);
            let info = vk::SwapchainCreateInfoKHR::default()
                .surface(surface)
                .min_image_count(4)
                .image_format(FORMAT)
                .image_extent(columns(0, WIDTH).extent)
                .image_array_layers(1);
            let info = info
                .image_usage(Client::image_info().usage)
                .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
                .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE);
            let swapchain = api.create_swapchain(&info.push_next(&mut group), None).unwrap();
            let (swapchains, surfaces) =
                (api.clone(), khr::surface::Instance::new(&client.entry, &client.instance));
            client.later(move |_| {
                swapchains.destroy_swapchain(swapchain, None);
                surfaces.destroy_surface(surface, None);
            });
            Self { client, api, surface, swapchain, _connection: connection, server }
        }
    }

    /// With no mask, through `vkAcquireNextImageKHR`.
    pub fn acquire(&self, mask: Option<u32>) -> VkResult<(u32, vk::Semaphore)> {
        let semaphore = self.client.semaphore(vk::SemaphoreType::BINARY);
        let info = vk::AcquireNextImageInfoKHR::default()
            .swapchain(self.swapchain)
            .timeout(u64::MAX)
            .semaphore(semaphore);
        let acquired = match mask {
            Some(mask) => unsafe { self.api.acquire_next_image2(&info.device_mask(mask)) },
            None => unsafe {
                self.api.acquire_next_image(self.swapchain, u64::MAX, semaphore, vk::Fence::null())
            },
        };
        Ok((acquired?.0, semaphore))
    }

    pub fn image(&self, index: u32) -> vk::Image {
        unsafe { self.api.get_swapchain_images(self.swapchain) }.unwrap()[index as usize]
    }

    /// Gives each device's instance of an image its own pixels, ready to present.
    pub fn paint(&self, image: vk::Image, pixels: [[u32; 4]; 2]) {
        let (client, source) = (&self.client, self.client.buffer(self.client.local_memory(), &[]));
        for (device, pixels) in pixels.iter().enumerate() {
            client.run(1 << device, |commands| unsafe {
                client.cmd_update_buffer(
                    commands,
                    source,
                    0,
                    pixels.map(u32::to_le_bytes).as_flattened(),
                )
            });
        }
        client.run(0b11, |commands| unsafe {
            client.transition(commands, image, Layout::UNDEFINED, Layout::GENERAL);
            client.cmd_copy_buffer_to_image(
                commands,
                source,
                image,
                Layout::GENERAL,
                &[whole_image()],
            );
            client.transition(commands, image, Layout::GENERAL, Layout::PRESENT_SRC_KHR);
        });
    }

    pub fn present(&self, index: u32, mode: Modes, masks: &[u32]) -> VkResult<bool> {
        let (swapchains, indices, mut group) = (
            [self.swapchain],
            [index],
            vk::DeviceGroupPresentInfoKHR::default().mode(mode).device_masks(masks),
        );
        unsafe {
            self.api.queue_present(
                self.client.queue,
                &vk::PresentInfoKHR::default()
                    .swapchains(&swapchains)
                    .image_indices(&indices)
                    .push_next(&mut group),
            )
        }
    }

    /// Acquires, paints and presents.
    pub fn frame(&self, mode: Modes, mask: u32, pixels: [[u32; 4]; 2]) -> VkResult<bool> {
        let index = self.acquire(Some(mask))?.0;
        self.paint(self.image(index), pixels);
        self.present(index, mode, &[mask])
    }

    pub fn pixels(&self) -> Vec<u32> {
        self.server.read("").unwrap().1
    }

    #[track_caller]
    pub fn shows(&self, wanted: [u32; 4]) {
        let matches = || Some(self.pixels()).filter(|seen| *seen != wanted).map_or(Ok(()), Err);
        assert_eq!(eventually(Duration::from_secs(20), matches), Ok(()), "expected {wanted:?}");
    }
}
