//! Devices are ordered by the program's semaphores, fences and group-wide dependencies alone.

use std::time::Duration;

use ash::vk;
use vklink::{Call, Effect, Fault};

use crate::client::{Client, MAGENTA, WIDTH, columns};

/// Device 1 is slow to push a value to device 0, which then copies it. Gives what device 0 copied.
fn hand_over(waits: bool) -> u32 {
    let client = Client::with(|config| config.delay[1] = Duration::from_millis(700));
    let [inbox, source, result] =
        [&[0, 0][..], &[], &[]].map(|instances| client.buffer(client.local_memory(), instances));
    let (sent, word) =
        ([(client.semaphore(vk::SemaphoreType::BINARY), 1)], [vk::BufferCopy::default().size(4)]);
    client.run(0b10, |commands| client.fill(commands, source, 8));
    client.submit(
        client.record(|commands| unsafe { client.cmd_copy_buffer(commands, source, inbox, &word) }),
        0b10,
        &[],
        &sent,
    );
    client.submit(
        client.record(|commands| unsafe { client.cmd_copy_buffer(commands, inbox, result, &word) }),
        0b01,
        &[(sent[0].0, 0)][..usize::from(waits)],
        &[],
    );
    client.read_buffer(result)[0][0]
}

#[test]
fn a_missing_wait_on_a_slow_device_gives_stale_data() {
    assert_eq!([hand_over(true), hand_over(false)], [8, MAGENTA]);
}

/// As [`hand_over`], within one command buffer, where `between` stands between the two copies.
fn hand_over_inside(between: impl Fn(&Client, vk::CommandBuffer)) -> u32 {
    let client = Client::with(|config| config.delay[1] = Duration::from_millis(300));
    let [inbox, source, result] =
        [&[0, 0][..], &[], &[]].map(|instances| client.buffer(client.local_memory(), instances));
    client.run(0b10, |commands| client.fill(commands, source, 8));
    let copy = |commands, mask, from, to| unsafe {
        client.cmd_set_device_mask(commands, mask);
        client.cmd_copy_buffer(commands, from, to, &[vk::BufferCopy::default().size(4)]);
        client.cmd_set_device_mask(commands, 0b11);
    };
    client.run(0b11, |commands| {
        copy(commands, 0b10, source, inbox);
        between(&client, commands);
        copy(commands, 0b01, inbox, result);
    });
    client.read_buffer(result)[0][0]
}

fn barrier(client: &Client, commands: vk::CommandBuffer, flags: vk::DependencyFlags) {
    let (all, access) = (
        vk::PipelineStageFlags::ALL_COMMANDS,
        vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
    );
    let memory = [vk::MemoryBarrier::default().src_access_mask(access).dst_access_mask(access)];
    unsafe { client.cmd_pipeline_barrier(commands, all, all, flags, &memory, &[], &[]) }
}

/// An empty render pass with one dependency that spans the group.
fn pass(client: &Client, commands: vk::CommandBuffer, src_subpass: u32, dst_subpass: u32) {
    let stages = vk::PipelineStageFlags::ALL_GRAPHICS;
    let dependency = vk::SubpassDependency { src_subpass, dst_subpass, ..Default::default() };
    let dependencies = [dependency
        .src_stage_mask(stages)
        .dst_stage_mask(stages)
        .dependency_flags(vk::DependencyFlags::DEVICE_GROUP)];
    let subpasses = [vk::SubpassDescription::default()];
    unsafe {
        let info =
            vk::RenderPassCreateInfo::default().subpasses(&subpasses).dependencies(&dependencies);
        let pass =
            client.keep(client.create_render_pass(&info, None), ash::Device::destroy_render_pass);
        let info =
            vk::FramebufferCreateInfo::default().render_pass(pass).width(WIDTH).height(1).layers(1);
        let framebuffer =
            client.keep(client.create_framebuffer(&info, None), ash::Device::destroy_framebuffer);
        let info = vk::RenderPassBeginInfo::default().render_pass(pass).framebuffer(framebuffer);
        client.cmd_begin_render_pass(
            commands,
            &info.render_area(columns(0, WIDTH)),
            vk::SubpassContents::INLINE,
        );
        client.cmd_end_render_pass(commands);
    }
}

#[test]
fn a_dependency_crosses_devices_only_with_its_flag() {
    const GROUP: vk::DependencyFlags = vk::DependencyFlags::DEVICE_GROUP;
    assert_eq!(
        hand_over_inside(|client, commands| barrier(client, commands, Default::default())),
        MAGENTA
    );
    let crossing: [fn(&Client, vk::CommandBuffer); 5] = [
        |client, commands| barrier(client, commands, GROUP),
        |client, commands| unsafe {
            client.cmd_pipeline_barrier2(
                commands,
                &vk::DependencyInfo::default().dependency_flags(GROUP),
            )
        },
        |client, commands| {
            let (level, inherited) = (vk::CommandBufferLevel::SECONDARY, Default::default());
            let begin = vk::CommandBufferBeginInfo::default().inheritance_info(&inherited);
            let secondary = client.record_as(level, &begin, |inner| barrier(client, inner, GROUP));
            unsafe { client.cmd_execute_commands(commands, &[secondary]) }
        },
        |client, commands| pass(client, commands, vk::SUBPASS_EXTERNAL, 0),
        |client, commands| pass(client, commands, 0, vk::SUBPASS_EXTERNAL),
    ];
    assert_eq!(crossing.map(hand_over_inside), [8; 5]);
}

#[test]
fn state_outlasts_a_dependency_across_devices() {
    let client = Client::new();
    let ((image, view), pipeline) = (client.target(), client.white_pipeline());
    let commands = client.record(|commands| unsafe {
        client.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, pipeline);
        let viewport = vk::Viewport::default().width(WIDTH as f32).height(1.0).max_depth(1.0);
        client.cmd_set_viewport(commands, 0, &[viewport]);
        for device in 0..2 {
            client.cmd_set_device_mask(commands, 1 << device);
            client.cmd_set_scissor(commands, 0, &[columns(device, 1)]);
        }
        client.cmd_set_device_mask(commands, 0b11);
        (0..2).for_each(|_| barrier(&client, commands, vk::DependencyFlags::DEVICE_GROUP));
        client.begin_rendering(commands, view, 0b11, &[]);
        client.cmd_draw(commands, 3, 1, 0, 0);
        client.cmd_end_rendering(commands);
    });
    for _ in 0..2 {
        client.submit(commands, 0b11, &[], &[]);
        assert_eq!(client.read_image(image), [[u32::MAX, 0, 0, 0], [0, u32::MAX, 0, 0]]);
    }
}

#[test]
fn a_dependency_across_devices_inside_a_pass_is_reported() {
    let client = Client::new();
    client.run(0b11, |commands| pass(&client, commands, 0, 0));
    client.broke("vklink-device-group-dependency");
}

#[test]
fn a_peer_copy_is_in_mapped_memory_when_the_fence_signals() {
    let client = Client::with(|config| config.delay[1] = Duration::from_millis(20));
    let visible = vk::MemoryPropertyFlags::DEVICE_LOCAL | vk::MemoryPropertyFlags::HOST_VISIBLE;
    let memory = client.memory(1 << 16, visible, Some(0b01));
    let (inbox, source) =
        (client.buffer(memory, &[0, 0]), client.buffer(client.local_memory(), &[]));
    unsafe {
        let word = client.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).unwrap();
        let fence =
            [client
                .keep(client.create_fence(&Default::default(), None), ash::Device::destroy_fence)];
        for value in 0..20 {
            client.run(0b10, |commands| client.fill(commands, source, value));
            let region = [vk::BufferCopy::default().size(4)];
            let commands =
                client.record(|commands| client.cmd_copy_buffer(commands, source, inbox, &region));
            let buffers =
                [vk::CommandBufferSubmitInfo::default().command_buffer(commands).device_mask(0b10)];
            let info = vk::SubmitInfo2::default().command_buffer_infos(&buffers);
            client.queue_submit2(client.queue, &[info], fence[0]).unwrap();
            client.wait_for_fences(&fence, true, u64::MAX).unwrap();
            assert_eq!(word.cast::<u32>().read_volatile(), value);
            client.reset_fences(&fence).unwrap();
        }
    }
}

#[test]
fn one_device_waits_or_signals_and_a_fence_waits_for_all() {
    let client = Client::new();
    let [gate, done_0, done_1] = [(); 3].map(|()| client.semaphore(vk::SemaphoreType::TIMELINE));
    let on = |device, semaphore| {
        vk::SemaphoreSubmitInfo::default()
            .semaphore(semaphore)
            .value(1)
            .device_index(device)
            .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)
    };
    let (waits, signals) = ([on(1, gate)], [on(0, done_0), on(1, done_1)]);
    let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(client.record(|_| ()))];
    unsafe {
        let fence =
            client.keep(client.create_fence(&Default::default(), None), ash::Device::destroy_fence);
        client
            .queue_submit2(
                client.queue,
                &[vk::SubmitInfo2::default()
                    .wait_semaphore_infos(&waits)
                    .command_buffer_infos(&buffers)
                    .signal_semaphore_infos(&signals)],
                fence,
            )
            .unwrap();
        client
            .wait_semaphores(
                &vk::SemaphoreWaitInfo::default().semaphores(&[done_0]).values(&[1]),
                60_000_000_000,
            )
            .unwrap();
        let held_back = (
            client.wait_for_fences(&[fence], true, 50_000_000),
            client.get_semaphore_counter_value(done_1),
        );
        client
            .signal_semaphore(&vk::SemaphoreSignalInfo::default().semaphore(gate).value(1))
            .unwrap();
        assert_eq!(held_back, (Err(vk::Result::TIMEOUT), Ok(0)));
        client.wait_for_fences(&[fence], true, u64::MAX).unwrap();
        assert_eq!(client.get_semaphore_counter_value(done_1), Ok(1));
    }
}

#[test]
fn a_lost_device_stays_lost_and_lack_of_memory_passes() {
    let client = Client::new();
    let submit =
        || unsafe { client.queue_submit(client.queue, &[Default::default()], vk::Fence::null()) };
    for (after, result) in
        [(1, vk::Result::ERROR_OUT_OF_HOST_MEMORY), (3, vk::Result::ERROR_DEVICE_LOST)]
    {
        client.link.as_ref().unwrap().inject(Fault {
            call: Call::Submit,
            after,
            effect: Effect::Return(result),
        });
    }
    let lost = Err(vk::Result::ERROR_DEVICE_LOST);
    assert_eq!(
        [(); 5].map(|()| submit()),
        [Ok(()), Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY), Ok(()), lost, lost]
    );
}
