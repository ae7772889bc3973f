//! Devices are ordered by the program's semaphores and fences, and by nothing else.

use std::time::Duration;

use ash::vk;
use vklink::{Call, Effect, Fault};

use crate::client::{Client, MAGENTA};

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
