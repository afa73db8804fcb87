// A step's arithmetic on one client's row of [chains][clients][d], while that row is in the cache.

struct Rows {
  int64_t chains, clients, d, threads;
};

// A stride of 0 shares a row. Without data, the operand is left out.
struct Operand {
  float* data;
  int64_t chain_stride, client_stride;
  float* at(Rows rows, int64_t row) const {
    return data + row / rows.clients * chain_stride + row % rows.clients * client_stride;
  }
};

// As the class of this name in moves.py.
struct Move {
  Rows rows;
  Operand points, velocities, noises, preconditioners, roots, offsets, squares, longest, factors;
  float h, spread, momentum, stride;

  void apply(int64_t row, float* __restrict g) const {
    float *__restrict x = points.at(rows, row), *__restrict v = velocities.at(rows, row);
    float* __restrict sums = squares.at(rows, row);
    const float *z = noises.at(rows, row), *offset = offsets.at(rows, row);
    const float *p = preconditioners.at(rows, row), *root = roots.at(rows, row);
    const int64_t d = rows.d;
    const float s = spread, beta = momentum, pace = stride;
    if (sums)
      for (int64_t i = 0; i < d; i++) sums[i] += g[i] * g[i];
    if (offset)
      for (int64_t i = 0; i < d; i++) g[i] += offset[i];
    float gain = h;
    if (longest.data)
      gain *= *factors.at(rows, row) = std::min(*longest.at(rows, row) / length(g, root), 1.f);
    if (!v)
      for (int64_t i = 0; i < d; i++) x[i] = x[i] - gain * g[i] + s * z[i];
    else if (!z)
      for (int64_t i = 0; i < d; i++) x[i] += pace * (v[i] = beta * v[i] - gain * g[i]);
    else if (!p)
      for (int64_t i = 0; i < d; i++) x[i] += v[i] = s * z[i] + beta * v[i] - gain * g[i];
    else
      for (int64_t i = 0; i < d; i++)
        x[i] += v[i] = s * z[i] * root[i] + beta * v[i] - gain * p[i] * g[i];
  }

  float length(const float* g, const float* weights) const {
    Floats partial[4] = {};
    float rest = 0;
    int64_t i = 0;
    for (; i + 4 * LANES <= rows.d; i += 4 * LANES)
      UNROLLED (k, 4) {
        Floats value = load(g + i + k * LANES);
        if (weights) value *= load(weights + i + k * LANES);
        partial[k] += value * value;
      }
    for (; i < rows.d; i++) rest += g[i] * g[i] * (weights ? weights[i] * weights[i] : 1);
    return std::sqrt(rest + sum(partial[0] + partial[1] + partial[2] + partial[3]));
  }
};
