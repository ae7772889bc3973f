//! What a shader does with its bindings, read from its SPIR-V.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use glam::{UVec2, UVec3};
use rustc_hash::{FxHashMap, FxHashSet};
use spirv::{BuiltIn, Decoration, ExecutionModel, GlslStd450Op as Glsl, Op, StorageClass};
use vklink::spirv_reader::{HEADER, Instruction, instructions};

use super::{
    access::{self, AccessPattern, BindingSlot, Declarations, Input, Location, Source},
    projection::Projection,
    steering, workgroup_count, workgroup_range,
};

/// With no loop, a shader of fewer instructions is at first guessed to cost less to run again than its results do to send.
const CHEAP_INSTRUCTIONS: usize = 600;

/// A compute shader that has been followed, and that has no atomics.
#[derive(Debug)]
pub struct Kernel {
    /// What its invocations reach.
    pub pattern: Arc<AccessPattern>,
    /// It has a loop, or many instructions.
    pub is_costly: bool,
    /// Several invocations share workgroup memory, in which they may race.
    pub shares_memory: bool,
    /// An invocation that reads stale texels or bytes still ends, and spoils no result but its own.
    pub tolerates_stale_inputs: bool,
    /// It reads `num_workgroups`, so a part of a direct dispatch needs a variant in which that is [fixed](workgroup_count::fixed).
    pub reads_count: bool,
    /// A part of an indirect dispatch can be run, by a variant that is [confined](workgroup_range::confined) to it.
    pub can_be_confined: bool,
    /// The module's SPIR-V, from which those variants are made.
    pub code: Vec<u32>,
}

impl Kernel {
    fn of(
        module: &[u32],
        all: &[Instruction],
        code: &[Instruction],
        pattern: Arc<AccessPattern>,
    ) -> Option<Self> {
        let counts = workgroup_count::is_read(module);
        if pattern.workgroup_size.min_element() == 0
            || (counts && workgroup_count::fixed(module, UVec3::ONE).is_none())
        {
            return None;
        }
        let repeats = code.iter().any(|it| matches!(it.op, Op::LoopMerge | Op::RayQueryProceedKHR));
        let is_costly = repeats || code.len() > CHEAP_INSTRUCTIONS;
        let is_shared = |it: &&Instruction| {
            it.op == Op::Variable && it.operands.get(2) == Some(&(StorageClass::Workgroup as u32))
        };
        let mut shared = all.iter().filter(is_shared).map(|it| it.operands[1]);
        let shares_memory = pattern.workgroup_size != UVec3::ONE
            && shared.any(|id| code.iter().any(|it| it.operands.contains(&id)));
        Some(Self {
            pattern,
            is_costly,
            shares_memory,
            tolerates_stale_inputs: !shares_memory && steering::tolerates_stale_inputs(all, code),
            reads_count: counts,
            can_be_confined: workgroup_range::confined(module, UVec2::ONE, UVec2::ZERO..UVec2::ONE)
                .is_some(),
            code: module.to_vec(),
        })
    }
}

/// What a shader does with one binding.
#[derive(Debug, Clone, PartialEq)]
pub struct Access {
    /// The shader may write it, if it is bound for storage.
    pub writes: bool,
    /// It is an image of which each fragment fetches only the texel at its own position.
    pub own_pixel: bool,
    /// `own_pixel` holds only while all the [`shifts`](ShaderUse::shifts) are zero.
    pub may_be_shifted: bool,
    /// Set if the [`pattern`](ShaderUse::pattern) has all its accesses, and each may have bounds. Those depend on
    /// these inputs.
    pub bounded_by: Option<Arc<[Input]>>,
}

/// What is known of a shader, or of all the stages of a pipeline.
#[derive(Debug, Default)]
pub struct ShaderUse {
    /// What the shader does with each set and binding. One that is not listed is not used.
    pub bindings: FxHashMap<BindingSlot, Access>,
    /// Its results can depend on the order in which it runs.
    pub has_atomics: bool,
    /// It traces rays.
    pub has_ray_queries: bool,
    /// Its results can depend on how a GPU rounds or filters, or on the size of its subgroups.
    pub depends_on_model: bool,
    /// A fragment's results can depend on those of the others in its 2x2 quad.
    pub has_derivatives: bool,
    /// Floats that are subtracted from the position before a fetch, by their uniforms and their offsets.
    pub shifts: Vec<(BindingSlot, u32)>,
    /// What has been proved of the fragment or compute shader, if it could be followed.
    pub pattern: Option<Arc<AccessPattern>>,
    /// The same of a vertex shader that is short enough to be a full-screen pass's or a sprite's, and whose position is known.
    pub vertices: Option<Arc<AccessPattern>>,
    /// How its vertex shader places a mesh, if that is proved.
    pub projection: Option<Arc<Projection>>,
    /// It would notice if a draw were cut into several, or it picks its own viewport.
    pub depends_on_draws: bool,
    /// What else is known of a compute shader.
    pub kernel: Option<Arc<Kernel>>,
    /// The [`fingerprint`] of each stage.
    pub fingerprints: Vec<u64>,
}

impl ShaderUse {
    /// Reads a module of SPIR-V.
    pub fn of(module: &[u32]) -> Self {
        let plain = with_remainders(module);
        let all: Vec<_> = instructions(&plain).filter(|it| it.op != Op::Line).collect();
        let code = &all[all.iter().position(|it| it.op == Op::Function).unwrap_or(all.len())..];
        let declared = Declarations::of(&all);
        let built_ins = Vec::from_iter(all.iter().filter_map(|it| match (it.op, it.operands) {
            (Op::Decorate | Op::MemberDecorate, &[_, .., kind, which])
                if kind == Decoration::BuiltIn as u32 =>
            {
                BuiltIn::from_u32(which)
            }
            _ => None,
        }));
        let is_vertex = declared.is_vertex();
        let mut usage = Self {
            fingerprints: vec![fingerprint(module)],
            has_atomics: code.iter().any(|it| is_atomic(it.op)),
            has_ray_queries: code.iter().any(|it| it.op == Op::RayQueryProceedKHR),
            depends_on_model: built_ins.iter().any(is_of_subgroups) || code.iter().any(is_inexact),
            has_derivatives: code.iter().any(|it| takes_derivatives(it.op)),
            projection: is_vertex.then(|| Projection::of(&all, &declared)).flatten().map(Arc::new),
            depends_on_draws: declared.entry.is_none() || built_ins.iter().any(is_of_draws),
            ..Self::default()
        };
        let follow = || access::interpret(&declared).map(Arc::new);
        match declared.stage {
            Some(ExecutionModel::Vertex) if code.len() <= CHEAP_INSTRUCTIONS => {
                usage.vertices = follow().filter(|it| it.has_position())
            }
            Some(ExecutionModel::Fragment) => usage.pattern = follow(),
            Some(ExecutionModel::GLCompute) if !usage.has_atomics => {
                usage.pattern = follow();
                usage.kernel = usage
                    .pattern
                    .clone()
                    .and_then(|it| Kernel::of(module, &all, code, it))
                    .map(Arc::new);
            }
            _ => {}
        }
        // A literal can pass for an id here, which errs on the safe side.
        let words = code.iter().flat_map(|it| it.operands);
        for id in FxHashSet::from_iter(words.filter(|word| declared.slots.contains_key(*word))) {
            let (slot, writes) =
                (declared.slots[id], declared.decoration(*id, Decoration::NonWritable).is_none());
            let access = usage.access(slot, writes);
            usage.bindings.entry(slot).and_modify(|known| known.writes |= writes).or_insert(access);
        }
        usage
    }

    fn access(&mut self, slot: BindingSlot, writes: bool) -> Access {
        let Some(pattern) = &self.pattern else {
            return Access { writes, own_pixel: false, may_be_shifted: false, bounded_by: None };
        };
        let (all, mut shifts) =
            (pattern.accesses.get(&slot).map_or(&[][..], Vec::as_slice), Vec::new());
        let own_pixel = all.iter().all(|access| match &access.location {
            Location::Texel(at) => {
                !access.is_store && (0..2).all(|axis| at[axis].is_own_pixel(axis, &mut shifts))
            }
            _ => false,
        });
        let uniform = |shift: &Input| match *shift {
            Input::Word(Source::Uniform(slot), offset) => Some((slot, offset)),
            _ => None,
        };
        let shifts: Option<Vec<_>> =
            shifts.iter().map(uniform).collect::<Option<_>>().filter(|_| own_pixel);
        let locations = all.iter().map(|access| &access.location);
        // The loads of a uniform buffer are followed as values, and are not among the accesses.
        let bounded_by = (!all.is_empty() && !locations.clone().any(Location::is_unbounded))
            .then(|| pattern.inputs_of(locations.flat_map(Location::expressions)).into());
        let (own_pixel, may_be_shifted) =
            (shifts.is_some(), shifts.as_ref().is_some_and(|it| !it.is_empty()));
        self.shifts.extend(shifts.into_iter().flatten());
        Access { writes, own_pixel, may_be_shifted, bounded_by }
    }

    /// The use of a pipeline with these stages.
    pub fn merged<'a>(stages: impl Iterator<Item = &'a Self>) -> Self {
        stages.fold(Self::default(), |mut all, stage| {
            for (&slot, access) in &stage.bindings {
                // Of two stages, at most one has been followed.
                let shared = |known: &mut Access| {
                    (known.writes, known.own_pixel, known.bounded_by) =
                        (known.writes | access.writes, false, None)
                };
                all.bindings.entry(slot).and_modify(shared).or_insert_with(|| access.clone());
            }
            all.has_atomics |= stage.has_atomics;
            all.has_ray_queries |= stage.has_ray_queries;
            all.depends_on_model |= stage.depends_on_model;
            all.has_derivatives |= stage.has_derivatives;
            all.shifts.extend(&stage.shifts);
            all.fingerprints.extend(&stage.fingerprints);
            all.pattern = all.pattern.or(stage.pattern.clone());
            all.vertices = all.vertices.or(stage.vertices.clone());
            all.projection = all.projection.or(stage.projection.clone());
            all.depends_on_draws |= stage.depends_on_draws;
            all.kernel.clone_from(&stage.kernel);
            all
        })
    }
}

/// A hash of a module, but for the names and the source text that it has for debugging.
pub fn fingerprint(module: &[u32]) -> u64 {
    let mut hasher = DefaultHasher::new();
    let is_text = |op| (Op::SourceContinued..=Op::Line).contains(&op);
    instructions(module).filter(|it| !is_text(it.op)).for_each(|it| it.words.hash(&mut hasher));
    hasher.finish()
}

/// naga 30 writes a signed `a % b` as `a - a / b * b`, in which intervals would find no bounds. This puts it back.
fn with_remainders(module: &[u32]) -> Vec<u32> {
    let (mut plain, mut at) = (module.to_vec(), HEADER);
    let mut earlier = [(Op::Nop, &[][..]); 2];
    for Instruction { op, operands, words } in instructions(module) {
        if let (
            [(Op::SDiv, &[_, quotient, a, b]), (Op::IMul, &[_, product, left, right])],
            Op::ISub,
            &[_, _, from, less],
        ) = (earlier, op, operands)
            && [left, right, from, less] == [quotient, b, a, product]
        {
            (plain[at], plain[at + 4]) = (5 << 16 | Op::SRem as u32, b);
        }
        (earlier, at) = ([earlier[1], (op, operands)], at + words.len());
    }
    plain
}

fn is_atomic(op: Op) -> bool {
    (Op::AtomicLoad..=Op::AtomicXor).contains(&op)
        || matches!(op, Op::AtomicFAddEXT | Op::AtomicFMinEXT | Op::AtomicFMaxEXT)
}

fn is_of_subgroups(built_in: &BuiltIn) -> bool {
    (BuiltIn::SubgroupSize..=BuiltIn::SubgroupLocalInvocationId).contains(built_in)
}

fn is_of_draws(built_in: &BuiltIn) -> bool {
    use BuiltIn::*;
    matches!(built_in, PrimitiveId | DrawIndex | BaseInstance | ViewportIndex)
}

/// Whether Vulkan lets two GPUs give it different results.
fn is_inexact(&Instruction { op, operands, .. }: &Instruction) -> bool {
    match op {
        Op::ISub | Op::IMul | Op::UDiv | Op::SDiv | Op::UMod | Op::SRem | Op::SMod => false,
        Op::ImageFetch => false,
        Op::ExtInst => {
            use Glsl::*;
            let function = operands.get(3).and_then(|&it| Glsl::from_u32(it));
            !matches!(
                function,
                Some(SAbs | SSign | UMin | SMin | UMax | SMax | UClamp | SClamp)
                    | Some(FindILsb | FindSMsb | FindUMsb)
            )
        }
        _ => [
            Op::FAdd..=Op::Dot,
            Op::ImageSampleImplicitLod..=Op::ImageDrefGather,
            Op::ConvertSToF..=Op::ConvertUToF,
            Op::FConvert..=Op::QuantizeToF16,
            Op::DPdx..=Op::FwidthCoarse,
            Op::GroupNonUniformElect..=Op::GroupNonUniformQuadSwap,
        ]
        .iter()
        .any(|range| range.contains(&op)),
    }
}

fn takes_derivatives(op: Op) -> bool {
    (Op::DPdx..=Op::FwidthCoarse).contains(&op)
        || (Op::GroupNonUniformQuadBroadcast..=Op::GroupNonUniformQuadSwap).contains(&op)
        || matches!(op, Op::ImageSampleImplicitLod | Op::ImageSampleDrefImplicitLod)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compile;

    fn fragment(body: &str) -> ShaderUse {
        let fetch = "fn fetch(at: vec4f) -> vec4f { return textureLoad(image, vec2i(at.xy), 0); }";
        let fetch = if body.contains("fetch") { fetch } else { "" };
        let source = format!(
            "@group(1) @binding(2) var image: texture_2d<f32>;
            @group(1) @binding(3) var nearest: sampler;
            @group(0) @binding(0) var<storage, read_write> count: atomic<u32>;
            @group(0) @binding(1) var<storage> list: array<vec4f>;
            struct View {{ time: f32, viewport: vec4f }}
            @group(2) @binding(5) var<uniform> view: View;
            struct In {{ @location(0) uv: vec4f, @builtin(position) at: vec4f }}
            {fetch}
            fn shift(at: ptr<function, vec4f>) {{ (*at).x = 1.0; }}
            @fragment fn main(given: In) -> @location(0) vec4f {{ var in = given; {body} }}"
        );
        ShaderUse::of(&compile(&source, false))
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
            ("return fetch(in.at - list[0]);", false),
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
    fn a_uniform_that_is_subtracted_becomes_a_condition() {
        let usage = fragment("return textureLoad(image, vec2i(in.at.xy - view.viewport.zy), 0);");
        assert!(usage.bindings[&(1, 2)].own_pixel && usage.bindings[&(1, 2)].may_be_shifted);
        assert_eq!(usage.shifts, [((2, 5), 24), ((2, 5), 20)]);
    }

    #[test]
    fn unused_bindings_are_left_out_and_atomics_are_seen() {
        let (reads, counts) =
            (fragment("return list[0];"), fragment("atomicAdd(&count, 1u); return in.uv;"));
        assert!(!reads.bindings[&(0, 1)].writes && !reads.bindings.contains_key(&(0, 0)));
        assert!(counts.bindings[&(0, 0)].writes && counts.has_atomics && !reads.has_atomics);
        assert!(fragment("atomicStore(&count, u32(in.at.x)); return in.uv;").has_atomics);
    }

    #[test]
    fn whatever_two_models_may_do_differently_is_seen() {
        for (body, depends_on_model, has_derivatives) in [
            ("return list[min(arrayLength(&list), 3u) / 2u];", false, false),
            ("return list[0] * 2.0;", true, false),
            ("return sin(list[0]);", true, false),
            ("return vec4f(f32(arrayLength(&list)));", true, false),
            ("return textureSampleLevel(image, nearest, in.uv.xy, 0.0);", true, false),
            ("return textureSample(image, nearest, in.uv.xy);", true, true),
            ("return dpdx(list[0]);", true, true),
            ("return list[subgroupAdd(1u)];", true, false),
        ] {
            let usage = fragment(body);
            let found = (usage.depends_on_model, usage.has_derivatives);
            assert_eq!(found, (depends_on_model, has_derivatives), "{body}");
        }
    }

    #[test]
    fn a_broken_module_uses_nothing() {
        for module in [&[][..], &[0; 9], &[u32::MAX; 9]] {
            assert!(ShaderUse::of(module).bindings.is_empty());
        }
    }

    #[test]
    fn only_what_is_left_of_the_same_dividend_is_a_remainder() {
        let module = |last: (Op, [u32; 4])| {
            let mut words = vec![0; HEADER];
            for (op, operands) in [(Op::SDiv, [1, 10, 2, 3]), (Op::IMul, [1, 11, 10, 3]), last] {
                vklink::spirv_reader::emit(&mut words, op, &operands);
            }
            words
        };
        assert_eq!(
            with_remainders(&module((Op::ISub, [1, 12, 2, 11]))),
            module((Op::SRem, [1, 12, 2, 3]))
        );
        let other = module((Op::ISub, [1, 12, 4, 11]));
        assert_eq!(with_remainders(&other), other);
    }
}
