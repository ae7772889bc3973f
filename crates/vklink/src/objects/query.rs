//! Query pools.
//!
//! A GPU keeps its results until the program reads them, because a copy to the host would hold its
//! drawing up behind whatever is on the link. A software driver's batch does copy them: lavapipe's
//! `vkGetQueryPoolResults` waits until its whole device is idle.

use std::{ops::Range, sync::Arc};

use ash::{prelude::VkResult, vk, vk::QueryResultFlags as Flags};
use parking_lot::Mutex;

use super::lower::wrapped;
use super::{device::Device, handle::Wrapped};
use crate::{hardware::member::Member, transport::arena::Lease};

wrapped! {
    QueryPool: Arc<Pool>,
}

pub(crate) struct Pool {
    timestamps: bool,
    values_per_query: usize,
    values: Lease,
    states: Mutex<Vec<State>>,
}

#[derive(Clone, Copy, Default)]
struct State {
    /// How often the query has been reset, which tells a result from an older batch's.
    resets: u32,
    /// Once it has a result, what its timestamp is multiplied by.
    available: Option<f32>,
    /// The device that has the result, until that is in `values`.
    kept_by: Option<usize>,
}

/// A query that a submitted batch writes.
pub(crate) struct Written {
    pool: Arc<Pool>,
    below: vk::QueryPool,
    query: u32,
    resets: u32,
}

/// A timestamp on a clock that runs at `rate` times the driver's.
pub(crate) fn scaled(ticks: u64, rate: f32) -> u64 {
    ((u128::from(ticks) * (rate * 1024.0) as u128) >> 10) as u64
}

impl Pool {
    pub fn new(device: &Device, info: &vk::QueryPoolCreateInfo) -> VkResult<Arc<Self>> {
        let values_per_query = match info.query_type {
            vk::QueryType::PIPELINE_STATISTICS => info.pipeline_statistics.as_raw().count_ones(),
            _ => 1,
        };
        let size = u64::from(info.query_count) * u64::from(values_per_query) * 8;
        Ok(Arc::new(Self {
            timestamps: info.query_type == vk::QueryType::TIMESTAMP,
            values_per_query: values_per_query as usize,
            values: device.query_results.lease(size, device.group().page_size)?,
            states: Mutex::new(vec![State::default(); info.query_count as usize]),
        }))
    }

    /// The bytes of one query's result.
    pub fn result_size(&self, flags: Flags) -> u64 {
        let values = self.values_per_query + usize::from(flags.contains(Flags::WITH_AVAILABILITY));
        values as u64 * if flags.contains(Flags::TYPE_64) { 8 } else { 4 }
    }

    pub fn reset(&self, queries: Range<u32>) {
        for state in &mut self.states.lock()[queries.start as usize..queries.end as usize] {
            *state = State { resets: state.resets.wrapping_add(1), ..State::default() };
        }
    }

    pub fn write(self: &Arc<Self>, below: vk::QueryPool, query: u32) -> Written {
        let resets = self.states.lock()[query as usize].resets;
        Written { pool: self.clone(), below, query, resets }
    }

    pub fn are_available(&self, queries: Range<u32>) -> bool {
        let states = &self.states.lock()[queries.start as usize..queries.end as usize];
        states.iter().all(|state| state.available.is_some())
    }

    /// Asks the drivers for the results that they keep of these queries, the first of which is `first`.
    unsafe fn collect(
        &self,
        (device, handle): (&Device, vk::QueryPool),
        mut first: u32,
        states: &mut [State],
    ) -> VkResult<()> {
        let stride = self.values_per_query * 8;
        for run in states.chunk_by_mut(|a, b| a.kept_by == b.kept_by) {
            if let Some(index) = run[0].kept_by {
                let below = &device.members[index].device;
                (below.fp_v1_0().get_query_pool_results)(
                    below.handle(),
                    handle.on(index),
                    first,
                    run.len() as u32,
                    run.len() * stride,
                    self.values.start().add(first as usize * stride).cast(),
                    stride as u64,
                    Flags::TYPE_64,
                )
                .result()?;
                run.iter_mut().for_each(|state| state.kept_by = None);
            }
            first += run.len() as u32;
        }
        Ok(())
    }

    pub unsafe fn read(
        &self,
        owner: (&Device, vk::QueryPool),
        queries: Range<u32>,
        out: *mut u8,
        stride: usize,
        flags: Flags,
    ) -> VkResult<()> {
        let (mut states, mut result) = (self.states.lock(), Ok(()));
        let asked = &mut states[queries.start as usize..queries.end as usize];
        self.collect(owner, queries.start, asked)?;
        for (row, query) in queries.map(|query| query as usize).enumerate() {
            let out = out.add(row * stride);
            let write = |column: usize, value: u64| match flags.contains(Flags::TYPE_64) {
                true => out.cast::<u64>().add(column).write_unaligned(value),
                false => out.cast::<u32>().add(column).write_unaligned(value as u32),
            };
            let (available, columns) = (states[query].available, 0..self.values_per_query);
            let values = self.values.start().cast::<u64>().add(query * self.values_per_query);
            match available {
                Some(rate) if self.timestamps => write(0, scaled(*values, rate)),
                Some(_) => columns.for_each(|column| write(column, *values.add(column))),
                None if flags.contains(Flags::PARTIAL) => {
                    columns.for_each(|column| write(column, 0))
                }
                None => {}
            }
            if flags.contains(Flags::WITH_AVAILABILITY) {
                write(self.values_per_query, available.is_some().into());
            }
            result = result.and(available.map(drop).ok_or(vk::Result::NOT_READY));
        }
        result
    }
}

impl Written {
    /// Whether no reset has been submitted since.
    pub fn is_current(&self) -> bool {
        self.pool.states.lock()[self.query as usize].resets == self.resets
    }

    /// Records the copies of these queries' results to the host, unless the member keeps them.
    pub unsafe fn fetch(
        all: &[Self],
        member: &Arc<Member>,
        commands: vk::CommandBuffer,
    ) -> VkResult<()> {
        if !member.is_software() {
            return Ok(());
        }
        for run in all.chunk_by(|a, b| a.below == b.below && a.query + 1 == b.query) {
            let Self { pool, below, query, .. } = &run[0];
            let stride = pool.values_per_query as u64 * 8;
            member.device.cmd_copy_query_pool_results(
                commands,
                *below,
                *query,
                run.len() as u32,
                pool.values.buffer(member)?,
                pool.values.offset + u64::from(*query) * stride,
                stride,
                Flags::TYPE_64 | Flags::WAIT,
            );
        }
        Ok(())
    }

    /// Makes the result of `device` available. Its clock runs at `rate` times the driver's.
    pub unsafe fn publish(&self, device: usize, member: &Member, rate: f32) {
        let state = &mut self.pool.states.lock()[self.query as usize];
        if state.resets != self.resets {
            return;
        }
        (state.available, state.kept_by) = (Some(rate), (!member.is_software()).then_some(device));
        if member.is_software() {
            let stride = self.pool.values_per_query as u64 * 8;
            let start = u64::from(self.query) * stride;
            let mirror = self.pool.values.span(member);
            mirror.iter().for_each(|mirror| mirror.part(start, stride).write_back());
        }
    }
}
