// SIMD vectors as wide as the processor has, through the extensions of GCC and Clang.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <vector>

#ifdef __AVX512F__
#include <immintrin.h>
constexpr int LANES = 16, REGISTERS = 32;
#else
constexpr int LANES = 8, REGISTERS = 16;
#endif

// A loop that leaves no index behind, so that the arrays it walks can live in registers.
#define UNROLLED(i, count) _Pragma("GCC unroll 32") for (int i = 0; i < count; i++)

template <int N> struct Lanes {
  typedef float Floats __attribute__((vector_size(4 * N)));
  typedef int32_t Ints __attribute__((vector_size(4 * N)));
};
using Floats = Lanes<LANES>::Floats;

template <class To, class From> inline To as(From value) {
  To same;
  std::memcpy(&same, &value, sizeof same);
  return same;
}

constexpr int blocks(int size, int block) { return (size + block - 1) / block; }

constexpr int largest_divisor(int size, int limit) {
  return size % limit == 0 ? limit : largest_divisor(size, limit - 1);
}

// The first N floats at p; the other lanes are zero.
template <class V = Floats, int N = sizeof(V) / 4> inline V load(const float* p) {
#ifdef __AVX512F__
  if constexpr (sizeof(V) == 64 && N < 16) return _mm512_maskz_loadu_ps((1 << N) - 1, p);
#endif
  V v{};
  std::memcpy(&v, p, 4 * N);
  return v;
}

template <class V = Floats, int N = sizeof(V) / 4> inline void store(float* p, V v) {
#ifdef __AVX512F__
  if constexpr (sizeof(V) == 64 && N < 16) return _mm512_mask_storeu_ps(p, (1 << N) - 1, v);
#endif
  std::memcpy(p, &v, 4 * N);
}

template <int N = LANES> inline float sum(typename Lanes<N>::Floats v) {
  if constexpr (N == 2) {
    return v[0] + v[1];
  } else {
    typename Lanes<N / 2>::Floats halves[2];
    std::memcpy(halves, &v, sizeof v);
    return sum<N / 2>(halves[0] + halves[1]);
  }
}

// Calls body(offset, lanes) over a row of SIZE floats, with the lanes known at compile time.
template <int SIZE, class Body> inline void along(Body body) {
  for (int i = 0; i + LANES <= SIZE; i += LANES) body(i, std::integral_constant<int, LANES>{});
  if constexpr (SIZE % LANES)
    body(SIZE / LANES * LANES, std::integral_constant<int, SIZE % LANES>{});
}
