//! Shaders, pipelines and their caches.

use crate::{
    objects::{
        handle::Wrapped,
        pipeline::{create_all, create_module, plain},
        pipeline_cache,
    },
    raw::slice,
};

commands! { commands:
    PFN_vkCreateShaderModule(device, info, _alloc, out) =>
        create_module(device.data(), &*info).map(|module| *out = module);
    PFN_vkDestroyShaderModule(device, module, _alloc) => destroy!(device, module, destroy_shader_module);
    PFN_vkCreatePipelineLayout(device, info, _alloc, out) =>
        create!(device, out, create_pipeline_layout, destroy_pipeline_layout, |to| to.value(*info), ());
    PFN_vkDestroyPipelineLayout(device, layout, _alloc) => destroy!(device, layout, destroy_pipeline_layout);
    PFN_vkCreatePipelineCache(device, info, _alloc, out) =>
        pipeline_cache::create(device.data(), &*info).map(|cache| *out = cache);
    PFN_vkDestroyPipelineCache(device, cache, _alloc) => destroy!(device, cache, destroy_pipeline_cache);
    PFN_vkGetPipelineCacheData(device, cache, size, data) => pipeline_cache::save(device.data(), cache, &mut *size, data);
    PFN_vkMergePipelineCaches(device, cache, count, sources) => device.data().each(|below, to| {
        below.merge_pipeline_caches(to.value(cache), slice(to.array(sources, count), count))
    });
    PFN_vkDestroyPipeline(device, pipeline, _alloc) => destroy!(device, pipeline, destroy_pipeline);
    PFN_vkCreateGraphicsPipelines(device, cache, count, infos, _alloc, out) =>
        create_all(device.data(), slice(infos, count), out, |info| (info.flags, info.p_next), |below, to, info| {
            let info = to.value(info.flags(plain(info.flags)).base_pipeline_index(-1));
            below.create_graphics_pipelines(to.value(cache), &[info], None)
        });
    PFN_vkCreateComputePipelines(device, cache, count, infos, _alloc, out) =>
        create_all(device.data(), slice(infos, count), out, |info| (info.flags, info.p_next), |below, to, info| {
            let info = to.value(info.flags(plain(info.flags)).base_pipeline_index(-1));
            below.create_compute_pipelines(to.value(cache), &[info], None)
        });
}
