// Vectors of doubles as wide as this processor has, and complex numbers made of them.
#pragma once

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif

#define INLINE inline __attribute__((always_inline))

using Index = long long;
typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef long long Bits __attribute__((vector_size(8 * LANES)));

INLINE Index vectors_for(Index count) { return (count + LANES - 1) / LANES; }
INLINE Index whole_vectors(Index count) { return vectors_for(count) * LANES; }
INLINE Vector splat(double value) { return value - Vector{}; }
template <class T> INLINE T min(T a, T b) { return b < a ? b : a; }
template <class T> INLINE T max(T a, T b) { return b > a ? b : a; }
template <class T> INLINE void swap(T& a, T& b) { T old = a; a = b; b = old; }
template <class T> INLINE void clear(T* data, Index count) { __builtin_memset(data, 0, count * sizeof(T)); }
template <class T> INLINE void copy(T* to, const T* from, Index count) { __builtin_memcpy(to, from, count * sizeof(T)); }
INLINE double root(double x) { return __builtin_sqrt(x); }

INLINE Vector root(Vector x) {
  for (int lane = 0; lane < LANES; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

INLINE double sum(Vector x) {
  for (int half = LANES / 2; half > 0; half /= 2)
    for (int lane = 0; lane < half; ++lane) x[lane] += x[lane + half];
  return x[0];
}

// Adding this to a small number leaves it, rounded to an integer, in the low bits.
constexpr double ROUNDER = 0x1.8p52;
constexpr double LN2 = 0.6931471805599453;

// ln x for positive normal x: x = 2^e m with m near 1, and ln m = 2 atanh((m − 1) / (m + 1)).
INLINE Vector logarithm(Vector x) {
  Bits exponent = ((Bits)x - (Bits)splat(0.7071067811865476)) >> 52;
  Vector mantissa = (Vector)((Bits)x - (exponent << 52));
  Vector t = (mantissa - 1) / (mantissa + 1), series = {};
  for (int power = 21; power > 0; power -= 2) series = series * (t * t) + 2.0 / power;
  Vector whole = (Vector)(exponent + (Bits)splat(ROUNDER)) - ROUNDER;
  return whole * LN2 + t * series + 0 * x;  // the last term passes NaN on
}

// e^x = 2^e e^r with |r| ≤ ln 2 / 2, for x held within ±700.
INLINE Vector exponential(Vector x) {
  x = min(max(x, splat(-700)), splat(700));
  Vector rounded = x * (1 / LN2) + ROUNDER;
  Vector rest = x - (rounded - ROUNDER) * LN2, series = splat(1);
  for (int power = 13; power > 0; --power) series = 1 + series * rest * (1.0 / power);
  return series * (Vector)(((Bits)rounded + 1023) << 52);
}

template <class T> struct Complex { T re, im; };
using Scalar = Complex<double>;
using Pack = Complex<Vector>;

template <class T> INLINE Complex<T> conj(Complex<T> z) { return {z.re, -z.im}; }
template <class T> INLINE T norm(Complex<T> z) { return z.re * z.re + z.im * z.im; }
INLINE Pack operator+(Pack a, Pack b) { return {a.re + b.re, a.im + b.im}; }
INLINE Pack operator-(Pack a, Pack b) { return {a.re - b.re, a.im - b.im}; }
INLINE Pack operator*(Pack a, Vector b) { return {a.re * b, a.im * b}; }
INLINE Pack operator*(Pack a, double b) { return {a.re * b, a.im * b}; }
INLINE Vector inner(Pack a, Pack b) { return a.re * b.re + a.im * b.im; }
INLINE Pack choose(Bits mask, Pack a, Pack b) { return {mask ? a.re : b.re, mask ? a.im : b.im}; }
INLINE Scalar sum(Pack z) { return {sum(z.re), sum(z.im)}; }
INLINE Scalar lane_of(const Pack& z, Index lane) { return {z.re[lane], z.im[lane]}; }
INLINE void set_lane(Pack& z, Index lane, Scalar value) { z.re[lane] = value.re; z.im[lane] = value.im; }

// total + a b and total − a b, each as four fused operations.
template <class T> INLINE Pack add_product(Pack total, Complex<T> a, Pack b) {
  return {(total.re + a.re * b.re) - a.im * b.im, (total.im + a.re * b.im) + a.im * b.re};
}
template <class T> INLINE Pack subtract_product(Pack total, Complex<T> a, Pack b) {
  return {(total.re - a.re * b.re) + a.im * b.im, (total.im - a.re * b.im) - a.im * b.re};
}
INLINE Pack operator*(Pack a, Pack b) { return add_product(Pack{}, a, b); }

// Hands out aligned pieces of one block. Without a block it only adds up their sizes.
struct Arena {
  char* block;
  Index used;

  template <class T> T* take(Index count) {
    T* piece = block ? (T*)(block + used) : nullptr;
    used += (count * sizeof(T) + 63) / 64 * 64;
    return piece;
  }
};
