//! Memory instances, and peer access.

use ash::vk::{self, ImageLayout as Layout};

use crate::client::{Client, MAGENTA, whole_image};

#[test]
fn there_is_a_replicated_local_heap_and_one_host_heap() {
    let client = Client::new();
    let memory =
        unsafe { client.instance.get_physical_device_memory_properties(client.physical[0]) };
    let replicated = vk::MemoryHeapFlags::DEVICE_LOCAL | vk::MemoryHeapFlags::MULTI_INSTANCE;
    assert_eq!(
        memory.memory_heaps_as_slice().iter().map(|heap| heap.flags).collect::<Vec<_>>(),
        [replicated, Default::default()]
    );
    assert_eq!(
        unsafe { client.get_device_group_peer_memory_features(0, 1, 0) },
        vk::PeerMemoryFeatureFlags::COPY_DST
    );

    let host =
        client.buffer(client.memory(1 << 16, vk::MemoryPropertyFlags::HOST_COHERENT, None), &[]);
    client.run(0b10, |commands| client.fill(commands, host, 5));
    assert_eq!(client.read_buffer(host), [[5; 4]; 2]);
}

#[test]
fn replicated_memory_cannot_be_mapped() {
    let client = Client::new();
    let visible = vk::MemoryPropertyFlags::DEVICE_LOCAL | vk::MemoryPropertyFlags::HOST_VISIBLE;
    let map = |mask| unsafe {
        client.map_memory(
            client.memory(1 << 16, visible, mask),
            0,
            vk::WHOLE_SIZE,
            Default::default(),
        )
    };
    assert!(map(Some(0b10)).is_ok() && map(None).is_err());
    client.broke("00683");
}

#[test]
fn new_image_instances_are_loud() {
    let client = Client::new();
    assert_eq!(client.read_image(client.target().0), [[MAGENTA; 4]; 2]);
}

#[test]
fn a_device_can_push_to_a_peer_but_not_pull() {
    let client = Client::new();
    let memory = client.local_memory();
    let (own, on_0, source) = (
        client.buffer(memory, &[]),
        client.buffer(memory, &[0, 0]),
        client.buffer(client.local_memory(), &[]),
    );
    let middle = [vk::BufferCopy { src_offset: 0, dst_offset: 4, size: 8 }];
    client.run(0b10, |commands| client.fill(commands, source, 9));
    client.run(0b10, |commands| unsafe { client.cmd_copy_buffer(commands, source, on_0, &middle) });
    assert_eq!(client.read_buffer(own), [[MAGENTA, 9, 9, MAGENTA], [MAGENTA; 4]]);
    client.run(0b10, |commands| unsafe { client.cmd_copy_buffer(commands, on_0, source, &middle) });
    client.broke("peer-memory-features");
}

#[test]
fn a_peer_image_takes_copies_but_only_its_owner_may_change_its_layout() {
    let client = Client::new();
    let memory = client.local_memory();
    let (on_0, source) = (client.image(memory, &[0, 0]), client.buffer(client.local_memory(), &[]));
    client.run(0b01, |commands| {
        client.transition(commands, on_0, Layout::UNDEFINED, Layout::GENERAL)
    });
    client.run(0b10, |commands| client.fill(commands, source, 3));
    client.run(0b10, |commands| unsafe {
        client.cmd_copy_buffer_to_image(commands, source, on_0, Layout::GENERAL, &[whole_image()])
    });
    assert_eq!(client.read_image(client.image(memory, &[])), [[3; 4], [MAGENTA; 4]]);
    client.run(0b10, |commands| {
        client.transition(commands, on_0, Layout::GENERAL, Layout::TRANSFER_DST_OPTIMAL)
    });
    client.broke("peer-memory-features");
}

#[test]
fn a_binding_needs_an_instance_for_every_device() {
    let client = Client::new();
    let only_on_1 = client.memory(1 << 16, vk::MemoryPropertyFlags::DEVICE_LOCAL, Some(0b10));
    client.buffer(only_on_1, &[1, 1]);
    client.buffer(only_on_1, &[]);
    client.broke("01605");
    client.buffer(client.local_memory(), &[0]);
    client.broke("01606");
}

#[test]
fn an_empty_list_of_instances_must_not_dangle() {
    let client = Client::new();
    let info = vk::BufferCreateInfo::default().size(16).usage(vk::BufferUsageFlags::TRANSFER_SRC);
    let mut group = vk::BindBufferMemoryDeviceGroupInfo::default().device_indices(&[]);
    unsafe {
        let buffer = client.keep(client.create_buffer(&info, None), ash::Device::destroy_buffer);
        let bind = vk::BindBufferMemoryInfo::default().buffer(buffer).memory(client.local_memory());
        client.bind_buffer_memory2(&[bind.push_next(&mut group)]).unwrap();
    }
    client.broke("empty-list-is-null");
}

#[test]
fn a_leak_is_reported() {
    let mut client = Client::new();
    unsafe { client.create_semaphore(&Default::default(), None) }.unwrap();
    let link = client.link.take().unwrap();
    drop(client);
    assert!(matches!(&link.take_violations()[..], [leak] if leak.vuid.ends_with("05137")));
}

#[test]
fn a_buffer_has_an_address_on_one_device_only() {
    for count in [1, 2] {
        let client = Client::with(|config| config.devices = vklink::Devices::Virtual(count));
        let mut features = vk::PhysicalDeviceVulkan12Features::default();
        let mut flags =
            vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let allocation =
            vk::MemoryAllocateInfo::default().allocation_size(1 << 16).push_next(&mut flags);
        let info = vk::BufferCreateInfo::default()
            .size(16)
            .usage(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        let [first, second] = unsafe {
            let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut features);
            client.instance.get_physical_device_features2(client.physical[0], &mut all);
            let memory =
                client.keep(client.allocate_memory(&allocation, None), ash::Device::free_memory);
            [0, 4096].map(|offset| {
                let buffer =
                    client.keep(client.create_buffer(&info, None), ash::Device::destroy_buffer);
                client.bind_buffer_memory(buffer, memory, offset).unwrap();
                client.get_buffer_device_address(
                    &vk::BufferDeviceAddressInfo::default().buffer(buffer),
                )
            })
        };
        assert_eq!(
            (features.buffer_device_address, features.buffer_device_address_multi_device),
            (1, 0)
        );
        if count == 1 {
            assert_eq!(second - first, 4096);
        } else {
            client.broke("03325");
        }
    }
}
