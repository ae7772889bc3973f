//! The four present modes, and their rules.

use ash::{
    ext, khr,
    vk::{self, DeviceGroupPresentModeFlagsKHR as Modes},
};
use vklink::{Call, Effect, Fault, Topology};

use crate::{
    client::{Client, columns},
    window::Screen,
};

const PIXELS: [[u32; 4]; 2] = [[1, 2, 3, 4], [0x100, 0x200, 0x300, 0x400]];
const BRIDGED: Modes = Modes::from_raw(0b0111);
const REFUSED: [u32; 4] = [0xff00ff; 4];

#[test]
fn each_mode_shows_its_instances() {
    let screen = Screen::new(BRIDGED, |_| ());
    for (mode, mask, shown) in [
        (Modes::LOCAL, 0b01, PIXELS[0]),
        (Modes::REMOTE, 0b10, PIXELS[1]),
        (Modes::SUM, 0b11, [0x101, 0x202, 0x303, 0x404]),
    ] {
        screen.frame(mode, mask, PIXELS).unwrap();
        screen.shows(shown);
    }
    let wall = Screen::new(Modes::LOCAL_MULTI_DEVICE, |config| config.topology = Topology::Wall);
    wall.frame(Modes::LOCAL_MULTI_DEVICE, 0b11, PIXELS).unwrap();
    wall.shows([1, 2, 0x300, 0x400]);
    let api = khr::swapchain::Instance::new(&wall.client.entry, &wall.client.instance);
    assert_eq!(
        unsafe {
            api.get_physical_device_present_rectangles(wall.client.physical[1], wall.surface)
        }
        .unwrap(),
        [columns(2, 2)]
    );
}

/// wgpu waits a second for that fence, and then takes the device for lost.
#[test]
fn an_acquires_fence_does_not_wait_for_the_queue() {
    let screen =
        Screen::new(BRIDGED, |config| config.delay[0] = std::time::Duration::from_millis(500));
    let (client, no_semaphore) = (&screen.client, vk::Semaphore::null());
    unsafe {
        let fence =
            client.keep(client.create_fence(&Default::default(), None), ash::Device::destroy_fence);
        screen.api.acquire_next_image(screen.swapchain, u64::MAX, no_semaphore, fence).unwrap();
        assert_eq!(client.get_fence_status(fence), Ok(true));
    }
}

#[test]
fn a_sum_that_overflows_even_in_alpha_is_garbage() {
    let screen = Screen::new(BRIDGED, |_| ());
    screen
        .frame(Modes::SUM, 0b11, [[0xff000001, 0xff000002, 0xf0, 0], [0, 0xff000000, 0xf0, 4]])
        .unwrap();
    screen.shows([1, REFUSED[0], REFUSED[0], 4]);
}

#[test]
fn a_present_that_hardware_could_not_do_is_reported_and_shows_no_picture() {
    let screen = Screen::new(Modes::from_raw(0b1111), |config| {
        (config.present_masks, config.present_modes) =
            (Some(vec![1, 0]), Some(Modes::from_raw(0b1111)))
    });
    for (mode, mask, rule) in [
        (Modes::LOCAL, 0b10, "01298"),
        (Modes::REMOTE, 0b10, "01299"),
        (Modes::SUM, 0b11, "01300"),
        (Modes::LOCAL_MULTI_DEVICE, 0b11, "01301"),
    ] {
        screen.frame(Modes::LOCAL, 0b01, PIXELS).unwrap();
        screen.shows(PIXELS[0]);
        screen.frame(mode, mask, PIXELS).unwrap();
        screen.client.broke(rule);
        screen.shows(REFUSED);
    }
}

#[test]
fn a_present_must_match_its_acquire_and_its_swapchain() {
    let screen = Screen::new(Modes::LOCAL, |_| ());
    // The plain acquire implies every device.
    screen.present(screen.acquire(None).unwrap().0, Modes::LOCAL, &[0b01]).unwrap();
    screen.client.broke("01302");
    screen.present(screen.acquire(Some(1)).unwrap().0, Modes::LOCAL, &[0b01, 0b01]).unwrap();
    screen.client.broke("01297");
    screen.frame(Modes::SUM, 0b11, PIXELS).unwrap();
    screen.client.broke("01303");
    screen.acquire(Some(0)).unwrap();
    screen.client.broke("01291");
    Screen::new(Modes::empty(), |_| ()).client.broke("modes-requiredbitmask");
}

#[test]
fn a_plain_acquire_and_present_show_device_0() {
    let screen = Screen::new(Modes::LOCAL, |_| ());
    let indices = [screen.acquire(None).unwrap().0];
    screen.paint(screen.image(indices[0]), PIXELS);
    let info = vk::PresentInfoKHR::default().swapchains(std::slice::from_ref(&screen.swapchain));
    unsafe { screen.api.queue_present(screen.client.queue, &info.image_indices(&indices)) }
        .unwrap();
    screen.shows(PIXELS[0]);
}

#[test]
fn a_present_waits_behind_earlier_work_in_its_queue() {
    let screen = Screen::new(BRIDGED, |_| ());
    let (client, gate) = (&screen.client, screen.client.semaphore(vk::SemaphoreType::TIMELINE));
    for (value, mode, device) in [(1, Modes::REMOTE, 1), (2, Modes::LOCAL, 0)] {
        screen.frame(Modes::LOCAL, 0b01, [[9; 4]; 2]).unwrap();
        screen.shows([9; 4]);
        let index = screen.acquire(Some(1 << device)).unwrap().0;
        screen.paint(screen.image(index), PIXELS);
        let waits =
            [vk::SemaphoreSubmitInfo::default().semaphore(gate).value(value).device_index(device)];
        let held = vk::SubmitInfo2::default().wait_semaphore_infos(&waits);
        unsafe { client.queue_submit2(client.queue, &[held], vk::Fence::null()) }.unwrap();
        screen.present(index, mode, &[1 << device]).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
        let early = screen.pixels();
        unsafe {
            client
                .signal_semaphore(&vk::SemaphoreSignalInfo::default().semaphore(gate).value(value))
        }
        .unwrap();
        assert_eq!(early, [9; 4]);
        screen.shows(PIXELS[device as usize]);
    }
}

#[test]
fn exclusive_full_screen_is_not_granted_where_the_driver_has_none() {
    for pretends in [false, true] {
        let screen = Screen::new(BRIDGED, |config| config.grant_full_screen = pretends);
        let client = &screen.client;
        let mut answer = vk::SurfaceCapabilitiesFullScreenExclusiveEXT::default()
            .full_screen_exclusive_supported(!pretends);
        let claimed = unsafe {
            let info = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(screen.surface);
            let mut all = vk::SurfaceCapabilities2KHR::default().push_next(&mut answer);
            khr::get_surface_capabilities2::Instance::new(&client.entry, &client.instance)
                .get_physical_device_surface_capabilities2(client.physical[0], &info, &mut all)
                .unwrap();
            ext::full_screen_exclusive::Device::new(&client.instance, client)
                .acquire_full_screen_exclusive_mode(screen.swapchain)
        };
        let wanted = if pretends { Ok(()) } else { Err(vk::Result::ERROR_INITIALIZATION_FAILED) };
        assert_eq!((answer.full_screen_exclusive_supported, claimed), (pretends.into(), wanted));
    }
}

#[test]
fn only_one_device_can_wait_on_an_acquire() {
    let screen = Screen::new(BRIDGED, |_| ());
    let acquired = screen.acquire(Some(0b11)).unwrap().1;
    screen.client.submit(screen.client.record(|_| ()), 0b11, &[(acquired, 0), (acquired, 1)], &[]);
    screen.client.broke("03238");
}

#[test]
fn an_image_can_be_bound_to_a_swapchains_memory() {
    let screen = Screen::new(BRIDGED, |_| ());
    let (client, index) = (&screen.client, screen.acquire(Some(0b10)).unwrap().0);
    unsafe {
        let mut of_swapchain =
            vk::ImageSwapchainCreateInfoKHR::default().swapchain(screen.swapchain);
        let alias = client.keep(
            client.create_image(&Client::image_info().push_next(&mut of_swapchain), None),
            ash::Device::destroy_image,
        );
        let mut slot = vk::BindImageMemorySwapchainInfoKHR::default()
            .swapchain(screen.swapchain)
            .image_index(index);
        client
            .bind_image_memory2(&[vk::BindImageMemoryInfo::default()
                .image(alias)
                .push_next(&mut slot)])
            .unwrap();
        screen.paint(alias, PIXELS);
    }
    screen.present(index, Modes::REMOTE, &[0b10]).unwrap();
    screen.shows(PIXELS[1]);
}

/// By the KHR query, and by the 2EXT one.
fn modes(screen: &Screen) -> [ash::prelude::VkResult<Modes>; 2] {
    let api = ext::full_screen_exclusive::Device::new(&screen.client.instance, &screen.client);
    let info = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(screen.surface);
    unsafe {
        [
            screen.api.get_device_group_surface_present_modes(screen.surface),
            api.get_device_group_surface_present_modes2(&info),
        ]
    }
}

#[test]
fn a_surfaces_modes_can_change_and_it_can_be_lost() {
    let screen = Screen::new(BRIDGED, |_| ());
    let inject = |call, effect| {
        screen.client.link.as_ref().unwrap().inject(Fault { call, after: 0, effect })
    };
    assert_eq!(modes(&screen), [Ok(BRIDGED); 2]);
    inject(Call::Present, Effect::SurfaceModes(Modes::LOCAL));
    assert_eq!(screen.frame(Modes::LOCAL, 1, PIXELS), Ok(true));
    assert_eq!(modes(&screen), [Ok(Modes::LOCAL); 2]);
    inject(Call::Acquire, Effect::Return(vk::Result::ERROR_OUT_OF_DATE_KHR));
    assert_eq!(
        [(); 2].map(|()| screen.acquire(Some(1))),
        [Err(vk::Result::ERROR_OUT_OF_DATE_KHR); 2]
    );
    inject(Call::SurfaceModes, Effect::Return(vk::Result::ERROR_SURFACE_LOST_KHR));
    assert_eq!(modes(&screen), [Err(vk::Result::ERROR_SURFACE_LOST_KHR); 2]);
}

#[test]
fn asking_for_modes_needs_every_device_to_support_the_surface() {
    let screen = Screen::new(BRIDGED, |config| config.without_surface = 0b10);
    let _ = modes(&screen);
    let violations = screen.client.link.as_ref().unwrap().take_violations();
    assert!(
        matches!(&violations[..], [khr, ext] if khr.vuid.ends_with("06212") && ext.vuid.ends_with("06213")),
        "{violations:?}"
    );
}

#[test]
fn the_2ext_query_comes_only_with_its_extension() {
    for offered in [true, false] {
        let mut config = vklink::Config::new(vklink::Devices::Virtual(2));
        config.full_screen_exclusive = offered;
        let link = vklink::Link::new(config).unwrap();
        unsafe {
            let instance = link.entry().create_instance(&Default::default(), None).unwrap();
            let extensions = instance
                .enumerate_device_extension_properties(
                    instance.enumerate_physical_devices().unwrap()[0],
                )
                .unwrap();
            assert_eq!(
                extensions.iter().any(|extension| extension.extension_name_as_c_str()
                    == Ok(ext::full_screen_exclusive::NAME)),
                offered
            );
            instance.destroy_instance(None);
        }
    }
}
