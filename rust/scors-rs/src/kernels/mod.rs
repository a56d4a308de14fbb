//! SIMD kernels. The instruction set is detected once, at run time.
//!
//! A kernel is an `#[inline(always)]` function that is generic over [`Simd`]. Enter it through
//! [`dispatch!`], outside the loop: only code inlined into that macro gets the wider instructions.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx512;
pub(crate) mod columns;
pub(crate) mod dense;
pub(crate) mod elementary;
pub(crate) mod gram;
pub(crate) mod levels;
pub(crate) mod sparse;
#[cfg(test)]
mod tests;
pub(crate) mod vector;

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

pub(crate) use pulp::Simd;

/// The most `f64` lanes on any path. Rows of a tile are padded to a multiple of it.
pub(crate) const LANES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    Scalar,
}

impl Path {
    #[inline]
    pub(crate) fn current() -> Self {
        static PATH: OnceLock<Path> = OnceLock::new();
        *PATH.get_or_init(|| {
            if std::env::var_os("SCORS_RS_SIMD").is_some_and(|name| name == "scalar") {
                return Self::Scalar;
            }
            #[cfg(target_arch = "x86_64")]
            if let Some(simd) = pulp::x86::V3::try_new() {
                return Self::Avx2(simd);
            }
            #[cfg(target_arch = "aarch64")]
            if let Some(simd) = pulp::aarch64::Neon::try_new() {
                return Self::Neon(simd);
            }
            Self::Scalar
        })
    }
}

/// The instruction set that the kernels run on: `"avx2+fma"`, `"neon"` or `"scalar"`.
///
/// Setting the environment variable `SCORS_RS_SIMD=scalar` before first use forces the last.
pub fn simd_path() -> &'static str {
    match Path::current() {
        #[cfg(target_arch = "x86_64")]
        Path::Avx2(_) => "avx2+fma",
        #[cfg(target_arch = "aarch64")]
        Path::Neon(_) => "neon",
        Path::Scalar => "scalar",
    }
}

/// Compiles `body` for every path, and runs it on the current one.
macro_rules! dispatch {
    (|$simd:ident| $body:expr) => {
        $crate::kernels::dispatch!($crate::kernels::Path::current(), |$simd| $body)
    };
    ($path:expr, |$simd:ident| $body:expr) => {
        match $path {
            #[cfg(target_arch = "x86_64")]
            $crate::kernels::Path::Avx2($simd) => $simd.vectorize($crate::kernels::once(
                #[inline(always)]
                || $body,
            )),
            #[cfg(target_arch = "aarch64")]
            $crate::kernels::Path::Neon($simd) => $simd.vectorize($crate::kernels::once(
                #[inline(always)]
                || $body,
            )),
            $crate::kernels::Path::Scalar => {
                let $simd = pulp::Scalar::new();
                $body
            }
        }
    };
}
pub(crate) use dispatch;

/// Makes a closure `FnOnce` and no more. Any other kind is called through a shim that may not be
/// inlined, and its body would then be compiled without the wider instructions.
#[inline(always)]
pub(crate) fn once<R, F: FnOnce() -> R>(closure: F) -> F {
    closure
}

/// `a * b + c`, fused where the path has the instruction; emulating it would be far slower.
#[inline(always)]
pub(crate) fn fma<S: Simd>(_: S, a: f64, b: f64, c: f64) -> f64 {
    if S::F64_LANES > 1 { a.mul_add(b, c) } else { a * b + c }
}

pub(crate) const CACHE_LINE: usize = 64;

/// Asks for the line at `address`, which need not be valid, in the cache of level 1 or 2.
#[inline(always)]
fn prefetch_line<const LEVEL: u8>(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        match LEVEL {
            1 => _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)),
            _ => _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address)),
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Asks for the cache lines of `values`.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T]) {
    dense::Ahead::of(values).fetch();
}

/// Asks Linux to back room that is about to be filled with huge pages, as NumPy does for its
/// arrays. Faults on small ones would take as long as the filling.
pub(crate) fn expect_filling(room: &mut [MaybeUninit<f64>]) {
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let range = room.as_mut_ptr_range();
        let (start, end) = (range.start.addr().next_multiple_of(HUGE_PAGE), range.end.addr());
        let length = end.saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
        if length > 0 {
            // SAFETY: the pages lie within `room`, and this advice changes no value in them.
            unsafe {
                libc::madvise(range.start.with_addr(start).cast(), length, libc::MADV_HUGEPAGE)
            };
        }
    }
    #[cfg(not(target_os = "linux"))]
    let _ = room;
}

#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([f64; Line::VALUES]);

impl Line {
    const VALUES: usize = CACHE_LINE / size_of::<f64>();
}

/// A buffer whose length is a multiple of [`LANES`], and which begins at a cache line.
#[derive(Clone, Default)]
pub(crate) struct Aligned {
    lines: Vec<Line>,
    len: usize,
}

impl Aligned {
    pub(crate) fn zeros(len: usize) -> Self {
        let lines = vec![Line::default(); len.div_ceil(Line::VALUES)];
        Self { lines, len: len.next_multiple_of(LANES) }
    }

    /// Extends the buffer with zeros until it holds `len` values.
    pub(crate) fn grow(&mut self, len: usize) {
        if self.len < len {
            self.lines.resize(len.div_ceil(Line::VALUES), Line::default());
            self.len = len.next_multiple_of(LANES);
        }
    }

    /// Makes room for `len` values in all.
    pub(crate) fn reserve(&mut self, len: usize) {
        self.lines.reserve(len.div_ceil(Line::VALUES).saturating_sub(self.lines.len()));
    }

    /// Copies rows of `width` values, padding each with zeros to a multiple of [`LANES`].
    pub(crate) fn padded(rows: &[f64], width: usize) -> Self {
        let stride = width.next_multiple_of(LANES);
        let mut padded = Self::zeros(rows.len() / width * stride);
        for (to, from) in padded.chunks_exact_mut(stride).zip(rows.chunks_exact(width)) {
            to[..width].copy_from_slice(from);
        }
        padded
    }

    /// The inverse of [`Aligned::padded`].
    pub(crate) fn unpadded(&self, width: usize) -> Vec<f64> {
        let rows = self.chunks_exact(width.next_multiple_of(LANES));
        rows.map(|row| &row[..width]).collect::<Vec<_>>().concat()
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &bytemuck::cast_slice(&self.lines)[..self.len]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[..self.len]
    }
}
