// Vectors as wide as this processor has, and complex numbers made of them.
// The library is compiled once for each precision, with REAL as float or double.
#pragma once

#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

// A test may set WIDEST_VECTOR, to try a layout that its processor lacks.
// Sixteen lanes would be half empty in all work across eight UEs, so floats keep to eight.
#if defined(WIDEST_VECTOR)
constexpr int VECTOR_BYTES = WIDEST_VECTOR;
#elif defined(__AVX512F__)
constexpr int VECTOR_BYTES = 8 * sizeof(REAL);
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

using Real = REAL;
using Index = long long;
constexpr bool SINGLE = sizeof(Real) == 4;
constexpr int LANES = VECTOR_BYTES / sizeof(Real);
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef double Precise __attribute__((vector_size(8 * LANES)));
// Two adjacent vectors, which AVX-512 takes at once if they hold floats. Long products use them.
typedef Real Pair __attribute__((vector_size(2 * VECTOR_BYTES)));
#if defined(__AVX512F__)
constexpr bool HAS_PAIRS = sizeof(Pair) == 64;
#else
constexpr bool HAS_PAIRS = false;
#endif
using Bits = decltype(Vector{} < Vector{});

struct Range {
  Index from, to;
};

INLINE Index vectors_for(Index count) { return (count + LANES - 1) / LANES; }
INLINE Vector splat(Real value) { return value - Vector{}; }
INLINE Real& lane(Vector* vectors, Index place) { return ((Real*)vectors)[place]; }
INLINE Real lane(const Vector* vectors, Index place) { return ((const Real*)vectors)[place]; }
template <class T>
INLINE T min(T a, T b) {
  return b < a ? b : a;
}
template <class T>
INLINE T max(T a, T b) {
  return b > a ? b : a;
}
INLINE Vector clamp(Vector x, Real low, Real high) { return min(max(x, splat(low)), splat(high)); }
template <class T>
INLINE void swap(T& a, T& b) {
  const T old = a;
  a = b;
  b = old;
}
template <class T>
INLINE void clear(T* data, Index count) {
  __builtin_memset(data, 0, count * sizeof(T));
}
template <class T>
INLINE void copy(T* to, const T* from, Index count) {
  __builtin_memcpy(to, from, count * sizeof(T));
}
INLINE float root(float x) { return __builtin_sqrtf(x); }
INLINE double root(double x) { return __builtin_sqrt(x); }

template <class Lanes>
INLINE Lanes root(Lanes x) {
  for (int place = 0; place < LANES; ++place) x[place] = root(x[place]);
  return x;
}

template <int COUNT>
struct Narrow {
  typedef Real Lanes __attribute__((vector_size(COUNT * sizeof(Real))));
};

// Over the lanes, by adding halves.
template <int COUNT = LANES>
INLINE Real sum(typename Narrow<COUNT>::Lanes x) {
  if constexpr (COUNT == 2) {
    return x[0] + x[1];
  } else {
    typename Narrow<COUNT / 2>::Lanes halves[2];
    __builtin_memcpy(halves, &x, sizeof x);
    return sum<COUNT / 2>(halves[0] + halves[1]);
  }
}

constexpr int MANTISSA = SINGLE ? 23 : 52;
// Adding this to a small number leaves it, rounded to an integer, in the low bits.
constexpr Real ROUNDER = SINGLE ? 0x1.8p23 : 0x1.8p52;
constexpr Real LEAST_NORMAL = Real(SINGLE ? 1.2e-38 : 2.3e-308);
constexpr Real ROUNDING = Real(SINGLE ? 1e-7 : 1e-16);
constexpr Real LN2 = Real(0.6931471805599453);

// In double precision, a `SHORT` series is right to 1e-11, which is enough for a layer's steps.
enum Series : bool { FULL, SHORT };

// ln x for positive normal x: x = 2^e m with m near 1, and ln m = 2 atanh((m - 1) / (m + 1)).
template <Series LENGTH = FULL>
INLINE Vector logarithm(Vector x) {
  const Bits exponent = ((Bits)x - (Bits)splat(Real(0.7071067811865476))) >> MANTISSA;
  const Vector mantissa = (Vector)((Bits)x - exponent * ((Bits{} + 1) << MANTISSA));
  const Vector t = (mantissa - 1) / (mantissa + 1);
  const Vector square = t * t;
  // The even and the odd terms are summed apart, which halves the chain of dependent steps.
  Vector even = {}, odd = {};
  UNROLLED
  for (int power = SINGLE ? 5 : LENGTH == SHORT ? 9 : 17; power > 0; power -= 4) {
    even = even * (square * square) + Real(2.0 / power);
    odd = odd * (square * square) + Real(2.0 / (power + 2));
  }
  const Vector series = even + square * odd;
  const Vector whole = (Vector)(exponent + (Bits)splat(ROUNDER)) - ROUNDER;
  return whole * LN2 + t * series + 0 * x;  // the last term passes NaN on
}

// e^x = 2^e e^r with |r| below ln 2 / 2, for x held within the range of the type.
template <Series LENGTH = FULL>
INLINE Vector exponential(Vector x) {
  x = SINGLE ? clamp(x, -85, 85) : clamp(x, -700, 700);
  const Vector rounded = x * (1 / LN2) + ROUNDER;
  const Vector rest = x - (rounded - ROUNDER) * LN2;
  const Vector square = rest * rest;
  Vector even = {}, odd = {};
  double factorial = SINGLE ? 5040 : LENGTH == SHORT ? 362880 : 6227020800;
  UNROLLED
  for (int power = SINGLE ? 7 : LENGTH == SHORT ? 9 : 13; power > 0; power -= 2) {
    odd = odd * square + Real(1 / factorial);
    even = even * square + Real(power / factorial);
    factorial /= max(power * (power - 1), 1);
  }
  const Vector series = even + rest * odd;
  const Bits exponent = (Bits)rounded - (Bits)splat(ROUNDER) + (SINGLE ? 127 : 1023);
  return series * (Vector)(exponent << MANTISSA);
}

INLINE Vector raised(Vector x, Real exponent) { return exponential(exponent * logarithm(x)); }
INLINE Vector sigmoid(Vector x) { return 1 / (1 + exponential<SHORT>(-x)); }
INLINE Real logarithm(Real x) { return logarithm(splat(x))[0]; }
INLINE Real exponential(Real x) { return exponential(splat(x))[0]; }

template <class T>
struct Complex {
  T re, im;
};
using Scalar = Complex<Real>;
using Pack = Complex<Vector>;

template <class T>
INLINE Complex<T> conj(Complex<T> z) {
  return {z.re, -z.im};
}
template <class T>
INLINE T norm(Complex<T> z) {
  return z.re * z.re + z.im * z.im;
}
INLINE Pack operator+(Pack a, Pack b) { return {a.re + b.re, a.im + b.im}; }
template <class Lanes>
INLINE Complex<Lanes> operator-(Complex<Lanes> a, Complex<Lanes> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class T, class Factor>
INLINE Complex<T> operator*(Complex<T> a, Factor b) {
  return {a.re * b, a.im * b};
}
INLINE Vector inner(Pack a, Pack b) { return a.re * b.re + a.im * b.im; }
INLINE Pack choose(Bits mask, Pack a, Pack b) { return {mask ? a.re : b.re, mask ? a.im : b.im}; }
INLINE Scalar sum(Pack z) { return {sum(z.re), sum(z.im)}; }
INLINE Scalar lane_of(const Pack& z, Index place) {
  return {lane(&z.re, place), lane(&z.im, place)};
}
INLINE void set_lane(Pack& z, Index place, Scalar value) {
  lane(&z.re, place) = value.re;
  lane(&z.im, place) = value.im;
}

template <class Lanes>
INLINE Complex<Lanes> converted(Pack z) {
  return {__builtin_convertvector(z.re, Lanes), __builtin_convertvector(z.im, Lanes)};
}

enum Conjugate : bool { AS_IS, CONJUGATED };

// total + a b, or with conj(a), as four fused operations.
template <Conjugate HOW = AS_IS, class T, class Lanes>
INLINE Complex<Lanes> add_product(Complex<Lanes> total, Complex<T> a, Complex<Lanes> b) {
  const Lanes re = total.re + a.re * b.re;
  const Lanes im = total.im + a.re * b.im;
  if constexpr (HOW == CONJUGATED) return {re + a.im * b.im, im - a.im * b.re};
  return {re - a.im * b.im, im + a.im * b.re};
}

template <Conjugate HOW = AS_IS, class T, class Lanes>
INLINE Complex<Lanes> subtract_product(Complex<Lanes> total, Complex<T> a, Complex<Lanes> b) {
  const Lanes re = total.re - a.re * b.re;
  const Lanes im = total.im - a.re * b.im;
  if constexpr (HOW == CONJUGATED) return {re - a.im * b.im, im + a.im * b.re};
  return {re + a.im * b.im, im - a.im * b.re};
}

INLINE Pack times(Pack a, Pack b) { return add_product(Pack{}, a, b); }
