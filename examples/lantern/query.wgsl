// Finding what a ray meets, with a ray query. `trace.wgsl` follows this.

enable wgpu_ray_query;

@group(0) @binding(2) var courtyard: acceleration_structure;

fn nearest(origin: vec3f, direction: vec3f) -> Hit {
    var query: ray_query;
    rayQueryInitialize(&query, courtyard, RayDesc(0u, 0xffu, NEAR, FAR, origin, direction));
    rayQueryProceed(&query);
    let found = rayQueryGetCommittedIntersection(&query);
    if found.kind == RAY_QUERY_INTERSECTION_NONE {
        return Hit(FAR, 0u);
    }
    return Hit(found.t, found.instance_custom_data);
}

