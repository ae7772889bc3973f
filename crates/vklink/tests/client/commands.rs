//! Where commands run.

use ash::vk;

use crate::client::{Client, FORMAT, MAGENTA, WIDTH, columns};

const WHITE: u32 = u32::MAX;

fn firsts(client: &Client, buffer: vk::Buffer) -> Vec<u32> {
    client.read_buffer(buffer).iter().map(|words| words[0]).collect()
}

#[test]
fn a_plain_submit_runs_on_device_0_and_a_zero_mask_in_submit2_on_all() {
    let client = Client::new();
    let buffer = client.buffer(client.local_memory(), &[]);
    let fill = |value| client.record(|commands| client.fill(commands, buffer, value));
    let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(fill(1))];
    unsafe {
        client.queue_submit2(
            client.queue,
            &[vk::SubmitInfo2::default().command_buffer_infos(&buffers)],
            vk::Fence::null(),
        )
    }
    .unwrap();
    assert_eq!(firsts(&client, buffer), [1, 1]);
    unsafe {
        client.queue_submit(
            client.queue,
            &[vk::SubmitInfo::default().command_buffers(&[fill(2)])],
            vk::Fence::null(),
        )
    }
    .unwrap();
    assert_eq!(firsts(&client, buffer), [2, 1]);
}

#[test]
fn a_command_needs_its_bit_in_the_submits_mask_and_the_current_one() {
    let client = Client::with(|config| config.devices = vklink::Devices::Virtual(3));
    let buffer = client.buffer(client.local_memory(), &[]);
    client.run(0b011, |commands| unsafe {
        client.cmd_set_device_mask(commands, 0b110);
        client.fill(commands, buffer, 7);
    });
    assert_eq!(firsts(&client, buffer), [MAGENTA, 7, MAGENTA]);
}

#[test]
fn a_secondary_buffer_keeps_its_own_masks() {
    let client = Client::new();
    let (buffer, inheritance) = (client.buffer(client.local_memory(), &[]), Default::default());
    let secondary = client.record_as(
        vk::CommandBufferLevel::SECONDARY,
        &vk::CommandBufferBeginInfo::default().inheritance_info(&inheritance),
        |commands| {
            for device in 0..2 {
                unsafe { client.cmd_set_device_mask(commands, 1 << device) };
                client.fill(commands, buffer, 10 + device);
            }
        },
    );
    client.run(0b11, |commands| unsafe { client.cmd_execute_commands(commands, &[secondary]) });
    assert_eq!(firsts(&client, buffer), [10, 11]);
}

#[test]
fn an_area_bounds_the_clear_and_only_scissor_and_viewport_bound_the_drawing() {
    let client = Client::new();
    let ((image, view), pipeline) = (client.target(), client.white_pipeline());
    client.run(0b11, |commands| unsafe {
        client.begin_rendering(commands, view, 0b11, &[columns(0, 2), columns(2, 2)]);
        client.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, pipeline);
        // Device 0 is narrowed by its viewport. Device 1's scissor reaches outside its area.
        for (mask, scissor, x) in [(0b01, columns(0, 2), 1.0), (0b10, columns(1, 2), 0.0)] {
            client.cmd_set_device_mask(commands, mask);
            client.cmd_set_scissor(commands, 0, &[scissor]);
            client.cmd_set_viewport(
                commands,
                0,
                &[vk::Viewport { x, width: 4.0 - x, height: 1.0, ..Default::default() }],
            );
        }
        client.cmd_set_device_mask(commands, 0b11);
        client.cmd_draw(commands, 3, 1, 0, 0);
        client.cmd_end_rendering(commands);
    });
    assert_eq!(
        client.read_image(image),
        [[0, WHITE, MAGENTA, MAGENTA], [MAGENTA, WHITE, WHITE, 0]]
    );
}

#[test]
fn state_other_than_scissor_and_viewport_is_shared() {
    let client = Client::new();
    let ((image, view), pipeline) = (client.target(), client.white_pipeline());
    client.run(0b11, |commands| unsafe {
        client.begin_rendering(commands, view, 0b11, &[]);
        client.cmd_set_scissor(commands, 0, &[columns(0, WIDTH)]);
        client.cmd_set_viewport(
            commands,
            0,
            &[vk::Viewport { width: 4.0, height: 1.0, ..Default::default() }],
        );
        client.cmd_set_device_mask(commands, 0b01);
        client.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, pipeline);
        client.cmd_set_device_mask(commands, 0b10);
        client.cmd_draw(commands, 3, 1, 0, 0);
        client.cmd_end_rendering(commands);
    });
    assert_eq!(client.read_image(image), [[0; 4], [WHITE; 4]]);
}

#[test]
fn a_bad_render_pass_is_reported() {
    let (client, fine) = (Client::new(), columns(0, 2));
    let attachments = [vk::AttachmentDescription::default()
        .format(FORMAT)
        .samples(vk::SampleCountFlags::TYPE_1)
        .load_op(vk::AttachmentLoadOp::CLEAR)
        .final_layout(vk::ImageLayout::GENERAL)];
    let colour = [vk::AttachmentReference { attachment: 0, layout: vk::ImageLayout::GENERAL }];
    let (subpasses, views) =
        ([vk::SubpassDescription::default().color_attachments(&colour)], [client.target().1]);
    let pass = client.keep(
        unsafe {
            client.create_render_pass(
                &vk::RenderPassCreateInfo::default()
                    .attachments(&attachments)
                    .subpasses(&subpasses),
                None,
            )
        },
        ash::Device::destroy_render_pass,
    );
    let info = vk::FramebufferCreateInfo::default()
        .render_pass(pass)
        .attachments(&views)
        .width(WIDTH)
        .height(1)
        .layers(1);
    let framebuffer = client
        .keep(unsafe { client.create_framebuffer(&info, None) }, ash::Device::destroy_framebuffer);
    let at = |x, y, width, height| vk::Rect2D {
        offset: vk::Offset2D { x, y },
        extent: vk::Extent2D { width, height },
    };
    for (begun_for, mask, areas, rule) in [
        (0b11, 0b100, &[][..], "00905"),
        (0b11, 0, &[], "00906"),
        (0b01, 0b11, &[], "00907"),
        (0b11, 0b01, &[fine], "00908"),
        (0b11, 0b01, &[fine, at(-1, 0, 2, 1)], "06166"),
        (0b11, 0b01, &[fine, at(0, -1, 2, 1)], "06167"),
        (0b11, 0b01, &[fine, at(0, 0, 1 << 20, 1)], "06168"),
        (0b11, 0b01, &[fine, at(0, 0, 1, 1 << 20)], "06169"),
        (0b11, 0b01, &[fine, at(0, 0, 0, 1)], "08998"),
        (0b11, 0b01, &[fine, at(0, 0, 1, 0)], "08999"),
    ] {
        let mut devices = vk::DeviceGroupCommandBufferBeginInfo::default().device_mask(begun_for);
        client.record_as(
            vk::CommandBufferLevel::PRIMARY,
            &vk::CommandBufferBeginInfo::default().push_next(&mut devices),
            |commands| unsafe {
                let (mut group, clear) = (
                    vk::DeviceGroupRenderPassBeginInfo::default()
                        .device_mask(mask)
                        .device_render_areas(areas),
                    [Default::default()],
                );
                let begin = vk::RenderPassBeginInfo::default()
                    .render_pass(pass)
                    .framebuffer(framebuffer)
                    .render_area(fine)
                    .clear_values(&clear);
                client.cmd_begin_render_pass(
                    commands,
                    &begin.push_next(&mut group),
                    vk::SubpassContents::INLINE,
                );
                client.cmd_end_render_pass(commands);
            },
        );
        let violations = client.link.as_ref().unwrap().take_violations();
        assert!(
            violations.iter().any(|violation| violation.vuid.ends_with(rule)),
            "{rule}: {violations:?}"
        );
    }
}

#[test]
fn a_bad_mask_is_reported() {
    let client = Client::new();
    client.record(|commands| unsafe { client.cmd_set_device_mask(commands, 0) });
    client.broke("00109");
    let view = client.target().1;
    client.record(|commands| unsafe {
        client.begin_rendering(commands, view, 0b01, &[]);
        client.cmd_set_device_mask(commands, 0b10);
        client.cmd_end_rendering(commands);
    });
    client.broke("00111");
    client.run(0b101, |_| ());
    client.broke("00086");
}

/// Runs a compute shader with one storage buffer, and gives each device's words.
fn compute(
    client: &Client,
    module: vk::ShaderModule,
    dispatch: impl Fn(vk::CommandBuffer),
) -> Vec<[u32; 4]> {
    let (buffer, kind) =
        (client.buffer(client.local_memory(), &[]), vk::DescriptorType::STORAGE_BUFFER);
    unsafe {
        let bindings = [vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(kind)
            .descriptor_count(1)
            .stage_flags(vk::ShaderStageFlags::COMPUTE)];
        let sets = [client.keep(
            client.create_descriptor_set_layout(
                &vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings),
                None,
            ),
            ash::Device::destroy_descriptor_set_layout,
        )];
        let layout = client.keep(
            client.create_pipeline_layout(
                &vk::PipelineLayoutCreateInfo::default().set_layouts(&sets),
                None,
            ),
            ash::Device::destroy_pipeline_layout,
        );
        let sizes = [vk::DescriptorPoolSize { ty: kind, descriptor_count: 1 }];
        let pool = client.keep(
            client.create_descriptor_pool(
                &vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes),
                None,
            ),
            ash::Device::destroy_descriptor_pool,
        );
        let sets = client
            .allocate_descriptor_sets(
                &vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&sets),
            )
            .unwrap();
        let whole = [vk::DescriptorBufferInfo { buffer, offset: 0, range: vk::WHOLE_SIZE }];
        client.update_descriptor_sets(
            &[vk::WriteDescriptorSet::default()
                .dst_set(sets[0])
                .descriptor_type(kind)
                .buffer_info(&whole)],
            &[],
        );
        let stage = vk::PipelineShaderStageCreateInfo::default()
            .stage(vk::ShaderStageFlags::COMPUTE)
            .module(module)
            .name(c"main");
        let info = vk::ComputePipelineCreateInfo::default()
            .flags(vk::PipelineCreateFlags::DISPATCH_BASE)
            .stage(stage)
            .layout(layout);
        let pipeline = client.keep(
            Ok(client.create_compute_pipelines(vk::PipelineCache::null(), &[info], None).unwrap()
                [0]),
            ash::Device::destroy_pipeline,
        );
        client.run(0b11, |commands| {
            client.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline);
            client.cmd_bind_descriptor_sets(
                commands,
                vk::PipelineBindPoint::COMPUTE,
                layout,
                0,
                &sets,
                &[],
            );
            dispatch(commands);
        });
    }
    client.read_buffer(buffer)
}

#[test]
fn dispatch_base_divides_a_grid() {
    let client = Client::new();
    let module = client.shader(
        "@group(0) @binding(0) var<storage, read_write> words: array<u32, 4>;
         @compute @workgroup_size(1) fn main(@builtin(workgroup_id) at: vec3u) { words[at.x] = at.x + 10; }",
    );
    let halves = |commands| {
        for device in 0..2 {
            unsafe { client.cmd_set_device_mask(commands, 1 << device) };
            unsafe { client.cmd_dispatch_base(commands, 2 * device, 0, 0, 2, 1, 1) };
        }
    };
    assert_eq!(
        compute(&client, module, halves),
        [[10, 11, MAGENTA, MAGENTA], [MAGENTA, MAGENTA, 12, 13]]
    );
}

#[test]
fn a_shader_sees_its_device_index() {
    // WGSL has no such built-in, so one that it has is renamed in the SPIR-V.
    const BUILT_IN: u32 = 11;
    const LOCAL_INVOCATION_INDEX: u32 = 29;
    const DEVICE_INDEX: u32 = 4438;
    const CAPABILITY_DEVICE_GROUP: [u32; 2] = [2 << 16 | 17, 4437];
    let source = "@group(0) @binding(0) var<storage, read_write> words: array<u32, 4>;
         @compute @workgroup_size(1) fn main(@builtin(local_invocation_index) index: u32) { words[0] = index + 20; }";
    let module = naga::front::wgsl::parse_str(source).unwrap();
    let checked =
        naga::valid::Validator::new(naga::valid::ValidationFlags::all(), Default::default())
            .validate(&module)
            .unwrap();
    let mut code = naga::back::spv::write_vec(
        &module,
        &checked,
        &naga::back::spv::Options { lang_version: (1, 3), ..Default::default() },
        None,
    )
    .unwrap();
    let decoration =
        code.windows(2).position(|pair| pair == [BUILT_IN, LOCAL_INVOCATION_INDEX]).unwrap();
    code[decoration + 1] = DEVICE_INDEX;
    code.splice(5..5, CAPABILITY_DEVICE_GROUP);

    let client = Client::new();
    let words = compute(&client, client.module(&code), |commands| unsafe {
        client.cmd_dispatch(commands, 1, 1, 1)
    });
    assert_eq!([words[0][0], words[1][0]], [20, 21]);
}

#[test]
fn a_query_is_written_on_exactly_one_device() {
    let client = Client::new();
    let info =
        vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::TIMESTAMP).query_count(2);
    let pool = client
        .keep(unsafe { client.create_query_pool(&info, None) }, ash::Device::destroy_query_pool);
    let stamp = |mask, query| {
        client.run(mask, |commands| unsafe {
            client.cmd_reset_query_pool(commands, pool, query, 1);
            client.cmd_write_timestamp(
                commands,
                vk::PipelineStageFlags::BOTTOM_OF_PIPE,
                pool,
                query,
            );
        })
    };
    stamp(0b10, 0);
    stamp(0b01, 1);
    let mut ticks = [0_u64; 2];
    unsafe { client.get_query_pool_results(pool, 0, &mut ticks, vk::QueryResultFlags::TYPE_64) }
        .unwrap();
    assert!(0 < ticks[0] && ticks[0] < ticks[1], "{ticks:?}");
    stamp(0b11, 0);
    client.broke("query-on-one-device");
}
