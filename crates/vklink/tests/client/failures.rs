//! A panic inside vklink, in a command that has no result to report it by.

use ash::vk;

use crate::client::Client;

fn pool_of_one(client: &Client) -> vk::QueryPool {
    let info = vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::TIMESTAMP);
    let pool = unsafe { client.create_query_pool(&info.query_count(1), None) };
    client.keep(pool, ash::Device::destroy_query_pool)
}

#[test]
fn a_panic_in_a_device_command_fails_the_next_submit() {
    let client = Client::new();
    unsafe {
        // vklink looks the query up in its own table before any driver sees it.
        client.reset_query_pool(pool_of_one(&client), 5, 1);
        let submitted = client.queue_submit(client.queue, &[], vk::Fence::null());
        assert_eq!(submitted, Err(vk::Result::ERROR_UNKNOWN));
    }
}

/// The range's end overflows, which panics in the profile that tests are built with.
#[test]
fn a_panic_while_recording_fails_the_command_buffer() {
    let client = Client::new();
    let info = vk::CommandBufferAllocateInfo::default().command_pool(client.pool);
    unsafe {
        let commands = client.allocate_command_buffers(&info.command_buffer_count(1)).unwrap()[0];
        client.begin_command_buffer(commands, &Default::default()).unwrap();
        client.cmd_reset_query_pool(commands, pool_of_one(&client), u32::MAX, 2);
        assert_eq!(client.end_command_buffer(commands), Err(vk::Result::ERROR_UNKNOWN));
    }
    client.run(0b11, |_| ());
}
