// Small convolutional networks and perceptrons on a CPU, forward and backward.
//
// One thread takes one client through the whole network, a tile of examples at a time, so that its
// weights and activations stay in that core's cache. Shapes are template arguments. Images are
// [height][width][channels]. Every layer has:
//   begin(x)               before a client's first tile
//   forward(x, in, n)      fills `out`
//   backward(x, g, in, d_in, n)   reads `d_out`, adds to the gradient g, fills d_in unless null
//   end(g)                 after the client's last tile
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>

#ifdef __AVX512F__
#include <immintrin.h>
constexpr int LANES = 16, REGISTERS = 32;
#else
constexpr int LANES = 8, REGISTERS = 16;
#endif
constexpr int TILE = 8;

#define UNROLLED _Pragma("GCC unroll 32")

template <int N> struct Lanes {
  typedef float Floats __attribute__((vector_size(4 * N)));
  typedef int32_t Ints __attribute__((vector_size(4 * N)));
};
using Floats = Lanes<LANES>::Floats;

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
  if constexpr (SIZE % LANES) body(SIZE / LANES * LANES, std::integral_constant<int, SIZE % LANES>{});
}

template <int SIZE> struct Layer {
  static constexpr int OUT = SIZE;
  alignas(64) float out[TILE * SIZE], d_out[TILE * SIZE];
  void begin(const float*) {}
  void end(float*) {}
};

// Between torch's [channels][pixels] and our [pixels][channels].
template <int ROWS, int COLUMNS> struct Transpose : Layer<ROWS * COLUMNS> {
  template <int R, int C> static void apply(const float* __restrict from, float* __restrict to, int n) {
    for (int e = 0; e < n; e++, from += R * C, to += R * C)
      for (int r = 0; r < R; r++)
        for (int c = 0; c < C; c++) to[c * R + r] = from[r * C + c];
  }
  void forward(const float*, const float* in, int n) { apply<ROWS, COLUMNS>(in, this->out, n); }
  void backward(const float*, float*, const float*, float* d_in, int n) {
    if (d_in) apply<COLUMNS, ROWS>(this->d_out, d_in, n);
  }
};

// A K×K convolution, ReLU and 2×2 max-pooling. Only the winner of each pool has a gradient, so the
// backward pass does a quarter of a convolution's work.
template <int HEIGHT, int WIDTH, int CI, int CO, int K, int PAD, int WEIGHT, int BIAS>
struct ConvPool : Layer<((HEIGHT + 2 * PAD - K + 1) / 2) * ((WIDTH + 2 * PAD - K + 1) / 2) * CO> {
  static constexpr int PH = (HEIGHT + 2 * PAD - K + 1) / 2, PW = (WIDTH + 2 * PAD - K + 1) / 2;
  static constexpr int LINE = (WIDTH + 2 * PAD) * CI, IMAGE = (HEIGHT + 2 * PAD) * LINE + 2 * LANES;
  static constexpr int ROW = K * CI, OUT = PH * PW * CO;
  // Forward, the lanes are output channels. Where those fill only half a vector, the other half
  // takes the next pixel's, through a kernel that is one pixel wider.
  static constexpr int PIXELS = 2 * CO <= LANES ? 2 : 1, CL = LANES / PIXELS, CB = blocks(CO, CL);
  static constexpr int TAPS = ROW + (PIXELS - 1) * CI, SUMS = 4 / PIXELS;
  static constexpr int POOLS = largest_divisor(PW, (REGISTERS - 3) / SUMS);
  using Channels = typename Lanes<CL>::Floats;
  using Places = typename Lanes<CL>::Ints;
  // Backward, the lanes run along one row of the kernel.
  static constexpr int RL = ROW <= 8 ? 8 : LANES, RB = blocks(ROW, RL);
  using Row = typename Lanes<RL>::Floats;

  Floats by_channel[CB][K][TAPS];
  Channels bias[CB];
  Row by_row[CO][K][RB], d_by_row[CO][K][RB];
  float d_bias[CO];
  alignas(64) float padded[TILE][IMAGE], d_padded[IMAGE];
  alignas(64) int32_t winner[TILE][PH * PW][CB * CL];

  template <class Body> static void each_weight(Body body) {
    for (int co = 0, at = WEIGHT; co < CO; co++)
      for (int ci = 0; ci < CI; ci++)
        for (int ky = 0; ky < K; ky++)
          for (int kx = 0; kx < K; kx++) body(at++, co, ky, kx * CI + ci);
  }

  void begin(const float* x) {
    each_weight([&](int at, int co, int ky, int tap) {
      for (int p = 0; p < PIXELS; p++)
        reinterpret_cast<float*>(&by_channel[co / CL][ky][tap + p * CI])[p * CL + co % CL] = x[at];
      reinterpret_cast<float*>(by_row[co][ky])[tap] = x[at];
    });
    std::memcpy(bias, x + BIAS, 4 * CO);
    std::memset(d_by_row, 0, sizeof d_by_row);
    std::memset(d_bias, 0, sizeof d_bias);
  }

  void end(float* g) {
    each_weight([&](int at, int co, int ky, int tap) {
      g[at] += reinterpret_cast<float*>(d_by_row[co][ky])[tap];
    });
    for (int co = 0; co < CO; co++) g[BIAS + co] += d_bias[co];
  }

  static constexpr int corner(int pool) { return 2 * (pool / PW * LINE + pool % PW * CI); }
  static constexpr int shift(int place) { return place / 2 * LINE + place % 2 * CI; }

  void forward(const float*, const float* in, int n) {
    for (int e = 0; e < n; e++) {
      for (int y = 0; y < HEIGHT; y++)
        std::memcpy(padded[e] + (y + PAD) * LINE + PAD * CI, in + (e * HEIGHT + y) * WIDTH * CI, 4 * WIDTH * CI);
      for (int pool = 0; pool < PH * PW; pool += POOLS)
        for (int cb = 0; cb < CB; cb++) forward_pools(e, pool, cb);
    }
  }

  void forward_pools(int e, int first, int cb) {
    Floats sums[POOLS][SUMS] = {};
    for (int ky = 0; ky < K; ky++) {
      const float* at = padded[e] + corner(first) + ky * LINE;
      _Pragma("GCC unroll 1") for (int tap = 0; tap < TAPS; tap++, at++) {
        Floats w = by_channel[cb][ky][tap];
        asm("" : "+r"(at));  // Or GCC carries pixels between taps, and spills the sums.
        UNROLLED for (int p = 0; p < POOLS; p++)
          UNROLLED for (int s = 0; s < SUMS; s++) sums[p][s] += w * at[2 * p * CI + shift(s * PIXELS)];
      }
    }
    UNROLLED for (int p = 0; p < POOLS; p++) {
      Channels rivals[4];
      std::memcpy(rivals, sums[p], sizeof rivals);
      Channels best = rivals[0];
      Places place{};
      UNROLLED for (int r = 1; r < 4; r++) {
        place = rivals[r] > best ? Places{} + r : place;
        best = rivals[r] > best ? rivals[r] : best;
      }
      best += bias[cb];
      best = best < 0 ? Channels{} : best;
      float* to = this->out + e * OUT + (first + p) * CO + cb * CL;
      if (cb < CO / CL) store<Channels>(to, best);
      else store<Channels, CO % CL>(to, best);
      std::memcpy(&winner[e][first + p][cb * CL], &place, sizeof place);
    }
  }

  void backward(const float*, float*, const float*, float* d_in, int n) {
    for (int i = 0; i < n * OUT; i++) this->d_out[i] = this->out[i] > 0 ? this->d_out[i] : 0;
    for (int e = 0; e < n; e++) {
      for (int co = 0; co < CO; co++) weight_gradient(e, co);
      if (d_in) input_gradient(e, d_in + e * HEIGHT * WIDTH * CI);
    }
  }

  void weight_gradient(int e, int co) {
    static constexpr int SHIFTS[] = {shift(0), shift(1), shift(2), shift(3)};
    Row sums[K][RB] = {};
    float total = 0;
    for (int py = 0, pool = 0; py < PH; py++)
      for (int px = 0; px < PW; px++, pool++) {
        float d = this->d_out[e * OUT + pool * CO + co];
        const float* at = padded[e] + 2 * (py * LINE + px * CI) + SHIFTS[winner[e][pool][co]];
        total += d;
        UNROLLED for (int ky = 0; ky < K; ky++)
          UNROLLED for (int b = 0; b < RB; b++) sums[ky][b] += d * load<Row>(at + ky * LINE + b * RL);
      }
    UNROLLED for (int ky = 0; ky < K; ky++)
      UNROLLED for (int b = 0; b < RB; b++) d_by_row[co][ky][b] += sums[ky][b];
    d_bias[co] += total;
  }

  void input_gradient(int e, float* d_in) {
    std::memset(d_padded, 0, sizeof d_padded);
    for (int pool = 0; pool < PH * PW; pool++) {
      uint32_t won[4] = {};
      const float* d = this->d_out + e * OUT + pool * CO;
      for (int co = 0; co < CO; co++) won[winner[e][pool][co]] |= uint32_t(d[co] != 0) << co;
      for (int place = 0; place < 4; place++) {
        Row sums[K][RB] = {};
        for (uint32_t left = won[place]; left; left &= left - 1) {
          int co = __builtin_ctz(left);
          UNROLLED for (int ky = 0; ky < K; ky++)
            UNROLLED for (int b = 0; b < RB; b++) sums[ky][b] += d[co] * by_row[co][ky][b];
        }
        UNROLLED for (int ky = 0; ky < K; ky++)
          UNROLLED for (int b = 0; b < RB; b++) {
            float* at = d_padded + corner(pool) + shift(place) + ky * LINE + b * RL;
            store<Row>(at, load<Row>(at) + sums[ky][b]);
          }
      }
    }
    for (int y = 0; y < HEIGHT; y++)
      std::memcpy(d_in + y * WIDTH * CI, d_padded + (y + PAD) * LINE + PAD * CI, 4 * WIDTH * CI);
  }
};

// Works on whole tiles. The rows past n hold older numbers, and get no gradient.
template <int IN, int SIZE, bool RELU, int WEIGHT, int BIAS> struct Linear : Layer<SIZE> {
  static constexpr int ROWS = largest_divisor(SIZE, REGISTERS / 10);
  alignas(64) float copy[TILE][blocks(IN, LANES) * LANES];

  void forward(const float* x, const float* in, int n) {
    for (int e = 0; e < TILE; e++) std::memcpy(copy[e], in + std::min(e, n - 1) * IN, 4 * IN);
    for (int o = 0; o < SIZE; o += ROWS) {
      Floats sums[ROWS][TILE] = {};
      along<IN>([&](int i, auto lanes) {
        Floats w[ROWS];
        UNROLLED for (int r = 0; r < ROWS; r++) w[r] = load<Floats, lanes>(x + WEIGHT + (o + r) * IN + i);
        UNROLLED for (int e = 0; e < TILE; e++)
          UNROLLED for (int r = 0; r < ROWS; r++) sums[r][e] += w[r] * load(copy[e] + i);
      });
      UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int e = 0; e < TILE; e++) this->out[e * SIZE + o + r] = sum(sums[r][e]) + x[BIAS + o + r];
    }
    if (RELU) for (float& value : this->out) value = value < 0 ? 0 : value;
  }

  void backward(const float* x, float* g, const float*, float* d_in, int n) {
    float* d = this->d_out;
    for (int i = 0; i < TILE * SIZE; i++) d[i] = i < n * SIZE && (!RELU || this->out[i] > 0) ? d[i] : 0;
    for (int e = 0; e < n; e++)
      for (int o = 0; o < SIZE; o++) g[BIAS + o] += d[e * SIZE + o];
    for (int o = 0; o < SIZE; o += ROWS) {
      Floats factors[ROWS][TILE];
      UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int e = 0; e < TILE; e++) factors[r][e] = d[e * SIZE + o + r] - Floats{};
      along<IN>([&](int i, auto lanes) {
        Floats sums[ROWS];
        UNROLLED for (int r = 0; r < ROWS; r++) sums[r] = load<Floats, lanes>(g + WEIGHT + (o + r) * IN + i);
        UNROLLED for (int e = 0; e < TILE; e++)
          UNROLLED for (int r = 0; r < ROWS; r++) sums[r] += factors[r][e] * load(copy[e] + i);
        UNROLLED for (int r = 0; r < ROWS; r++) store<Floats, lanes>(g + WEIGHT + (o + r) * IN + i, sums[r]);
      });
    }
    if (d_in) along<IN>([&](int i, auto lanes) {
      Floats sums[TILE] = {};
      for (int o = 0; o < SIZE; o++) {
        Floats w = load<Floats, lanes>(x + WEIGHT + o * IN + i);
        UNROLLED for (int e = 0; e < TILE; e++) sums[e] += d[e * SIZE + o] * w;
      }
      UNROLLED for (int e = 0; e < TILE; e++) store<Floats, lanes>(d_in + e * IN + i, sums[e]);
    });
  }
};

template <class First, class... Rest> struct Chain {
  First first;
  Chain<Rest...> rest;
  auto& last() { return rest.last(); }
  void begin(const float* x) { first.begin(x), rest.begin(x); }
  void end(float* g) { first.end(g), rest.end(g); }
  void forward(const float* x, const float* in, int n) {
    first.forward(x, in, n);
    rest.forward(x, first.out, n);
  }
  void backward(const float* x, float* g, const float* in, float* d_in, int n) {
    // A leading Transpose has no parameters, so nothing needs to reach it.
    bool needed = d_in || sizeof(First) > sizeof(Layer<First::OUT>);
    rest.backward(x, g, first.out, needed ? first.d_out : nullptr, n);
    first.backward(x, g, in, d_in, n);
  }
};

template <class Last> struct Chain<Last> : Last {
  Last& last() { return *this; }
};

// Returns Σ weight·nll of a tile's logits, and leaves its gradient in the layer's d_out.
template <class Last>
float cross_entropy(Last& layer, const int64_t* labels, const float* weights, int n) {
  float loss = 0;
  for (int e = 0; e < n; e++) {
    const float* logits = layer.out + e * Last::OUT;
    float* d = layer.d_out + e * Last::OUT;
    float top = *std::max_element(logits, logits + Last::OUT), total = 0;
    // The floor keeps denormal numbers, which are slow, out of the backward pass.
    for (int c = 0; c < Last::OUT; c++) total += d[c] = std::exp(std::max(logits[c] - top, -50.f));
    for (int c = 0; c < Last::OUT; c++) d[c] = weights[e] * (d[c] / total - (c == labels[e]));
    loss += weights[e] * (std::log(total) + top - logits[labels[e]]);
  }
  return loss;
}

// Static, or the dynamic linker would share one between all the builds of a network.
template <class Network> static Network& workspace() {
  thread_local auto network = std::make_unique<Network>();
  return *network;
}

struct Groups {
  const float *x, *inputs;
  int64_t stride, count, examples, input_size, dimension, threads;
};

template <class Network> void outputs(Groups groups, float* result) {
#pragma omp parallel for schedule(dynamic) num_threads(groups.threads)
  for (int64_t group = 0; group < groups.count; group++) {
    Network& network = workspace<Network>();
    const float* x = groups.x + group * groups.stride;
    const int size = network.last().OUT;
    network.begin(x);
    for (int64_t row = group * groups.examples, stop = row + groups.examples; row < stop; row += TILE) {
      int n = std::min<int64_t>(TILE, stop - row);
      network.forward(x, groups.inputs + row * groups.input_size, n);
      std::memcpy(result + row * size, network.last().out, 4 * n * size);
    }
  }
}

template <class Network>
void gradient(Groups groups, const int64_t* labels, const float* weights, float prior, float* result, float* losses) {
#pragma omp parallel for schedule(static) num_threads(groups.threads)
  for (int64_t group = 0; group < groups.count; group++) {
    Network& network = workspace<Network>();
    const float* x = groups.x + group * groups.stride;
    float *g = result + group * groups.dimension, loss = 0;
    for (int64_t i = 0; i < groups.dimension; i++) g[i] = prior * x[i];
    network.begin(x);
    for (int64_t row = group * groups.examples, stop = row + groups.examples; row < stop; row += TILE) {
      int n = std::min<int64_t>(TILE, stop - row);
      const float* inputs = groups.inputs + row * groups.input_size;
      network.forward(x, inputs, n);
      loss += cross_entropy(network.last(), labels + row, weights + row, n);
      network.backward(x, g, inputs, nullptr, n);
    }
    network.end(g);
    losses[group] = loss;
  }
}
