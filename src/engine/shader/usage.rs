//! What a shader does with its bindings, read from its SPIR-V.

use bevy_platform::collections::{HashMap, HashSet};
use spirv::{Decoration, Op};
use vklink::spirv_reader::instructions;

use super::own_pixel;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Access {
    /// It may be written, if it is bound for storage.
    pub writes: bool,
    /// It is an image of which each fragment fetches only the texel at its own position.
    pub own_pixel: bool,
}

#[derive(Debug, Default)]
pub struct ShaderUse {
    /// By set and binding. One that is not here is not used.
    pub bindings: HashMap<(u32, u32), Access>,
    /// Its results can depend on the order in which it runs.
    pub has_atomics: bool,
    /// Its results can depend on how a driver rounds.
    pub has_floats: bool,
    /// It samples only the shadow cascades at the depths of its meshes' boxes. This alone is a hint,
    /// and not read from the SPIR-V.
    pub picks_cascades: bool,
}

impl ShaderUse {
    pub fn of(module: &[u32]) -> Self {
        let all: Vec<_> = instructions(module).filter(|it| it.op != Op::Line).collect();
        let code = &all[all.iter().position(|it| it.op == Op::Function).unwrap_or(all.len())..];
        let (mut places, mut read_only) = (HashMap::<u32, (u32, u32)>::new(), HashSet::new());
        for instruction in all.iter().filter(|it| it.op == Op::Decorate) {
            let &[id, decoration, ref values @ ..] = instruction.operands else { continue };
            match (Decoration::from_u32(decoration), values) {
                (Some(Decoration::DescriptorSet), &[set]) => places.entry(id).or_default().0 = set,
                (Some(Decoration::Binding), &[binding]) => {
                    places.entry(id).or_default().1 = binding
                }
                (Some(Decoration::NonWritable), _) => _ = read_only.insert(id),
                _ => {}
            }
        }
        // A literal can pass for an id here, which errs on the safe side.
        let words =
            code.iter().flat_map(|it| it.operands).filter(|word| places.contains_key(*word));
        let used: HashSet<u32> = words.copied().collect();
        let own_pixel = own_pixel::images(&all, code, &used);
        let mut usage = Self {
            has_atomics: code.iter().any(|it| is_atomic(it.op)),
            has_floats: code
                .iter()
                .any(|it| (Op::FAdd..=Op::Dot).contains(&it.op) && !is_integral(it.op)),
            ..Self::default()
        };
        for id in used {
            let access =
                Access { writes: !read_only.contains(&id), own_pixel: own_pixel.contains(&id) };
            usage.add(places[&id], access);
        }
        usage
    }

    /// The use of a pipeline with these stages.
    pub fn merged<'a>(stages: impl Iterator<Item = &'a Self>) -> Self {
        stages.fold(Self::default(), |mut all, stage| {
            stage.bindings.iter().for_each(|(&place, &access)| all.add(place, access));
            all.has_atomics |= stage.has_atomics;
            all.has_floats |= stage.has_floats;
            all
        })
    }

    fn add(&mut self, place: (u32, u32), access: Access) {
        let known = self.bindings.entry(place).or_insert(access);
        known.writes |= access.writes;
        known.own_pixel &= access.own_pixel;
    }
}

fn is_atomic(op: Op) -> bool {
    (Op::AtomicExchange..=Op::AtomicXor).contains(&op)
        || matches!(op, Op::AtomicFAddEXT | Op::AtomicFMinEXT | Op::AtomicFMaxEXT)
}

fn is_integral(op: Op) -> bool {
    matches!(op, Op::ISub | Op::IMul | Op::UDiv | Op::SDiv | Op::UMod | Op::SRem | Op::SMod)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::shader::compile;

    fn fragment(body: &str) -> ShaderUse {
        let source = format!(
            "@group(1) @binding(2) var image: texture_2d<f32>;
            @group(1) @binding(3) var nearest: sampler;
            @group(0) @binding(0) var<storage, read_write> count: atomic<u32>;
            @group(0) @binding(1) var<storage> list: array<vec4f>;
            struct In {{ @location(0) uv: vec4f, @builtin(position) at: vec4f }}
            fn fetch(at: vec4f) -> vec4f {{ return textureLoad(image, vec2i(at.xy), 0); }}
            fn shift(at: ptr<function, vec4f>) {{ (*at).x = 1.0; }}
            @fragment fn main(given: In) -> @location(0) vec4f {{ var in = given; {body} }}"
        );
        ShaderUse::of(&compile(&source).unwrap())
    }

    #[test]
    fn a_fetch_counts_as_its_own_pixel_only_where_that_is_certain() {
        for (body, own_pixel) in [
            ("return fetch(in.at);", true),
            ("in.at.z = 0.5; in.uv.x = 1.0; return fetch(in.at) + fetch(given.at);", true),
            ("return textureLoad(image, vec2u(vec2f(in.at.x, floor(in.at.y))), 0);", true),
            ("var at = vec4f(in.at.xy, 0.0, 0.0); at.z = 1.0; return fetch(at);", true),
            ("return fetch(in.at) + fetch(in.uv);", false),
            ("return fetch(in.at.yxzw);", false),
            ("return fetch(in.at + 1.0);", false),
            ("if in.uv.x > 0.0 { in.at.y = 3.0; } return fetch(in.at);", false),
            ("in.at[u32(in.uv.x)] = 3.0; return fetch(in.at);", false),
            ("var at = in.at; shift(&at); return fetch(at);", false),
            ("var at: vec4f; if in.uv.x > 0.0 { at = in.at; } return fetch(at);", false),
            ("return fetch(clamp(in.at, vec4f(0.0), vec4f(9.0)));", false),
            ("return textureLoad(image, bitcast<vec2i>(in.at.xy), 0);", false),
            ("return fetch(in.at) + textureSample(image, nearest, in.uv.xy);", false),
        ] {
            assert_eq!(fragment(body).bindings[&(1, 2)].own_pixel, own_pixel, "{body}");
        }
    }

    #[test]
    fn unused_bindings_are_left_out_and_atomics_are_seen() {
        let (reads, counts) =
            (fragment("return list[0];"), fragment("atomicAdd(&count, 1u); return in.uv;"));
        assert!(!reads.bindings[&(0, 1)].writes && !reads.bindings.contains_key(&(0, 0)));
        assert!(counts.bindings[&(0, 0)].writes && counts.has_atomics && !reads.has_atomics);
        assert!(fragment("return list[0] * 2.0;").has_floats && !reads.has_floats);
    }

    #[test]
    fn a_broken_module_uses_nothing() {
        for module in [&[][..], &[0; 9], &[u32::MAX; 9]] {
            assert!(ShaderUse::of(module).bindings.is_empty());
        }
    }
}
