// Passes over [chains][clients][d] that torch would make in several.

extern "C" void take(const Move* move, Operand gradients) {
#pragma omp parallel for schedule(static) num_threads(move->rows.threads)
  for (int64_t row = 0; row < move->rows.chains * move->rows.clients; row++) {
    thread_local std::vector<float> copy;  // The gradient is the caller's.
    float* g = gradients.at(move->rows, row);
    if (move->offsets.data) copy.assign(g, g + move->rows.d), g = copy.data();
    move->apply(row, g);
  }
}

// x − anchor to the nearest of 2·levels + 1 values, with a unit for each block; x loses what is sent.
extern "C" void send(Rows rows, Operand points, Operand anchors, Operand messages, Operand units,
                     float levels, int64_t block) {
#pragma omp parallel for schedule(static) num_threads(rows.threads)
  for (int64_t row = 0; row < rows.chains * rows.clients; row++) {
    float *__restrict x = points.at(rows, row), *__restrict sent = messages.at(rows, row);
    float *anchor = anchors.at(rows, row), *unit = units.at(rows, row);
    for (int64_t first = 0; first < rows.d; first += block) {
      const int64_t end = std::min(first + block, rows.d);
      int32_t largest = 0;  // Without their signs, floats sort as their bits do, and NaN last.
      for (int64_t i = first; i < end; i++)
        largest = std::max(largest, as<int32_t>(sent[i] = x[i] - anchor[i]) & INT32_MAX);
      const float step = *unit++ = std::max(as<float>(largest), 1e-30f) / levels;
      for (int64_t i = first; i < end; i++) sent[i] = std::rint(sent[i] / step) * step;
      for (int64_t i = first; i < end; i++) x[i] -= sent[i];
    }
  }
}

// NumPy's PCG64DXSM (O'Neill, 2014).
struct Generator {
  using Wide = unsigned __int128;
  static constexpr uint64_t MULTIPLIER = 0xda942042e4dd58b5;
  Wide state, increment;

  uint64_t next() {
    uint64_t high = state >> 64, low = state | 1;
    state = state * MULTIPLIER + increment;
    high = (high ^ high >> 32) * MULTIPLIER;
    return (high ^ high >> 48) * low;
  }

  void skip(uint64_t count) {
    for (Wide times = MULTIPLIER, plus = increment; count; count /= 2) {
      if (count % 2) state = state * times + plus;
      plus *= times + 1, times *= times;
    }
  }
};

template <int N> inline float polynomial(float x, const float (&highest_first)[N]) {
  float value = highest_first[0];
  UNROLLED (i, N - 1) value = value * x + highest_first[i + 1];
  return value;
}

// −log(1 − u²), from the series of atanh about the nearest power of two.
inline float depth(float u) {
  int32_t bits = as<int32_t>((1 - u) * (1 + u)), power = (bits - as<int32_t>(.70710678f)) >> 23;
  float rest = as<float>(bits - power * (1 << 23)), s = (rest - 1) / (rest + 1);
  return -.69314718f * power - s * polynomial(s * s, {2.f / 7, 2.f / 5, 2.f / 3, 2.f});
}

// √2 erfinv(u), with the coefficients of Giles, "Approximating the erfinv function" (2011).
inline void to_normals(const int32_t* integers, float* __restrict result, int count, float unit) {
  int32_t has_tail = 0;
  for (int i = 0; i < count; i++) {
    float u = integers[i] * unit, w = depth(u);
    has_tail |= w >= 5;
    result[i] = 1.41421356f * u * polynomial(w - 2.5f, {
        2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f, 0.00021858087f,
        -0.00125372503f, -0.00417768164f, 0.246640727f, 1.50140941f});
  }
  for (int i = 0; i < (has_tail ? count : 0); i++)
    if (float u = integers[i] * unit; std::abs(u) > .996f && depth(u) >= 5)
      result[i] = 1.41421356f * u * polynomial(std::sqrt(depth(u)) - 3, {
          -0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f, 0.00573950773f,
          -0.0076224613f, 0.00943887047f, 1.00167406f, 2.83297682f});
}

// Each client has whole words of two integers, for one chain after another.
extern "C" void normals(Rows rows, Operand results, const uint64_t* seed, float unit) {
  constexpr int PIECE = 32, SPAN = 256 * PIECE;
  const int64_t spans = blocks(rows.d, SPAN), words = (rows.chains * rows.d + 1) / 2;
#pragma omp parallel for schedule(static) num_threads(rows.threads)
  for (int64_t job = 0; job < rows.chains * rows.clients * spans; job++) {
    int64_t chain = job / spans / rows.clients, client = job / spans % rows.clients;
    int64_t first = job % spans * SPAN, place = chain * rows.d + first;
    int count = std::min<int64_t>(SPAN, rows.d - first);
    Generator generator;
    std::memcpy(&generator, seed, sizeof generator);
    generator.skip(client * words + place / 2);
    uint64_t drawn[SPAN / 2 + 1];
    for (int i = 0; i <= count / 2; i++) drawn[i] = generator.next();
    const int32_t* integers = reinterpret_cast<int32_t*>(drawn) + place % 2;
    float* to = results.at(rows, job / spans) + first;
    int i = 0;
    for (; i + PIECE <= count; i += PIECE) to_normals(integers + i, to + i, PIECE, unit);
    to_normals(integers + i, to + i, count - i, unit);
  }
}
