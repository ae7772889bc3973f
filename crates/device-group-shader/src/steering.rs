//! Whether stale inputs in one invocation can do more than spoil its own result.
//!
//! Workgroups run whole. A device that needs only some rows of one may still run it without the inputs of the other
//! rows, if those invocations are sure to end, and pass nothing to their neighbours.

use rustc_hash::FxHashSet;
use spirv::{GlslStd450Op as Glsl, Op, StorageClass};
use vklink::spirv_reader::Instruction;

use super::access::ids;

/// `code` is the part of the module, `all`, that the entry point runs.
pub fn tolerates_stale_inputs(all: &[Instruction], code: &[Instruction]) -> bool {
    let is_shared = |op: Op| {
        (Op::GroupNonUniformElect..=Op::GroupNonUniformQuadSwap).contains(&op)
            || matches!(op, Op::ControlBarrier | Op::RayQueryInitializeKHR | Op::Nop)
    };
    if code.iter().any(|it| is_shared(it.op)) {
        return false;
    }
    if code.iter().all(|it| it.op != Op::LoopMerge) {
        return true;
    }
    let data = data(all, code);
    let branches = code.iter().filter(|it| matches!(it.op, Op::BranchConditional | Op::Switch));
    branches.filter_map(|it| it.operands.first()).all(|condition| !data.contains(condition))
}

/// The ids whose values may come from a texel or from a storage buffer. It takes no account of order, or of a
/// variable's parts, and so errs on the safe side.
fn data(all: &[Instruction], code: &[Instruction]) -> FxHashSet<u32> {
    // Old SPIR-V has its storage buffers among the uniforms.
    let block = spirv::Decoration::BufferBlock as u32;
    let is_old = all.iter().any(|it| it.op == Op::Decorate && it.operands.get(1) == Some(&block));
    let is_storage = |class| {
        class == StorageClass::StorageBuffer as u32
            || (is_old && class == StorageClass::Uniform as u32)
    };
    let buffer = |it: &Instruction| match (it.op, it.operands) {
        (Op::Variable, &[_, id, class, ..]) if is_storage(class) => Some(id),
        _ => None,
    };
    let mut data: FxHashSet<_> = all.iter().filter_map(buffer).collect();

    // Each edge leads from an id to one that can take its value.
    let (mut edges, mut function, mut parameters) = (Vec::new(), 0, Vec::new());
    for it in code {
        match (it.op, it.operands) {
            (Op::Function, &[_, id, ..]) => function = id,
            (Op::FunctionParameter, &[_, id]) => parameters.push((function, id)),
            (Op::ReturnValue, &[value]) => edges.push((value, function)),
            _ => {}
        }
    }
    for it in code {
        match (it.op, it.operands) {
            (Op::Store | Op::CopyMemory, &[target, value, ..]) => edges.push((value, target)),
            (Op::FunctionCall, &[_, id, callee, ref arguments @ ..]) => {
                let own = parameters.iter().filter(|it| it.0 == callee).map(|it| it.1);
                // An argument may be a pointer, through which the callee stores.
                edges.extend(own.zip(arguments).flat_map(|(a, &b)| [(a, b), (b, a)]));
                edges.push((callee, id));
            }
            (op, &[_, id, ..]) if (Op::ImageSampleImplicitLod..=Op::ImageRead).contains(&op) => {
                data.insert(id);
            }
            (Op::AccessChain | Op::InBoundsAccessChain, &[_, id, base, ref indices @ ..]) => {
                edges.extend(
                    indices.iter().map(|&index| (index, id)).chain([(base, id), (id, base)]),
                );
            }
            (Op::ExtInst, &[_, id, _, function, value, pointer])
                if [Glsl::Modf, Glsl::Frexp].map(|it| it as u32).contains(&function) =>
            {
                edges.extend([(value, id), (value, pointer)]);
            }
            (Op::ArrayLength | Op::ImageWrite | Op::Function | Op::Line, _) => {}
            (Op::BranchConditional | Op::Switch | Op::LoopMerge | Op::SelectionMerge, _) => {}
            (_, &[_, id, ..]) => edges.extend(ids(it).iter().map(|&operand| (operand, id))),
            _ => {}
        }
    }
    edges.sort_unstable();
    let mut reached = Vec::from_iter(data.iter().copied());
    while let Some(id) = reached.pop() {
        let own = edges[edges.partition_point(|it| it.0 < id)..].iter().take_while(|it| it.0 == id);
        reached.extend(own.map(|it| it.1).filter(|&next| data.insert(next)));
    }
    data
}

#[cfg(test)]
mod tests {
    use crate::{ShaderUse, compile};

    #[test]
    fn data_may_steer_no_shader_that_has_a_loop() {
        let sum = "for (var at = 0u; at < radius; at++) { sum += words[id.x + at] + textureLoad(image, id.xy, 0).x; }";
        for (body, tolerates) in [
            ("if words[id.x] > 0.0 { sum = 1.0; }".to_owned(), true),
            (format!("if id.x >= arrayLength(&words) {{ return; }} {sum}"), true),
            (format!("{sum} sum = select(sum, twice(sum), sum > 1.0);"), true),
            ("while sum < words[id.x] { sum += 1.0; }".into(), false),
            (
                "for (var at = 0.0; at < 9.0; at += twice(textureLoad(image, id.xy, 0).x)) {}"
                    .into(),
                false,
            ),
            ("var at = vec2f(); loop { load(&at, id.x); if at.x > 9.0 { break; } }".into(), false),
            ("var at = 0; while at < 9 { at += select(0, 1, words[id.x] > 0.0); }".into(), false),
            ("sum = subgroupAdd(words[id.x]);".into(), false),
        ] {
            let source = format!(
                "@group(0) @binding(0) var image: texture_2d<f32>;
                @group(0) @binding(1) var<storage> words: array<f32>;
                @group(0) @binding(2) var<storage, read_write> sums: array<f32>;
                @group(0) @binding(3) var<uniform> radius: u32;
                fn twice(x: f32) -> f32 {{ return 2.0 * x; }}
                fn load(to: ptr<function, vec2f>, at: u32) {{ (*to).x = words[at]; }}
                @compute @workgroup_size(8) fn main(@builtin(global_invocation_id) id: vec3u) {{
                    var sum = 0.0; {body} sums[id.x] = sum;
                }}"
            );
            let usage = ShaderUse::of(&compile(&source, false));
            assert_eq!(usage.kernel.unwrap().tolerates_stale_inputs, tolerates, "{body}");
        }
    }
}
