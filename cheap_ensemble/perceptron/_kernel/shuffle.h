/* The order that numpy.random.default_rng(SeedSequence(...)).permutation gives. For a small
 * network, asking NumPy for each member's order takes longer than the epoch. The caller checks that
 * the two agree, so a NumPy that shuffles otherwise costs only speed. */

#include <stdint.h>

static uint32_t hash_word(uint32_t word, uint32_t *constant, uint32_t factor) {
    word ^= *constant;
    word *= *constant *= factor;
    return word ^ word >> 16;
}

/* SeedSequence's hash of at least four words, as four 64-bit ones. */
static void hash_key(const uint32_t *key, int64_t length, uint64_t seed[4]) {
    uint32_t pool[4], constant = 0x43b0d7e5;
    for (int i = 0; i < 4; i++) pool[i] = hash_word(key[i], &constant, 0x931e8875);
    for (int64_t from = 0; from < length; from++)
        for (int to = 0; to < 4; to++)
            if (from != to) {
                uint32_t word = hash_word(from < 4 ? pool[from] : key[from], &constant, 0x931e8875);
                word = 0xca01f9dd * pool[to] - 0x4973f715 * word;
                pool[to] = word ^ word >> 16;
            }
    constant = 0x8b51f9dd;
    for (int i = 0; i < 4; i++) {
        seed[i] = hash_word(pool[2 * i % 4], &constant, 0x58f38ded);
        seed[i] |= (uint64_t)hash_word(pool[(2 * i + 1) % 4], &constant, 0x58f38ded) << 32;
    }
}

/* Fisher and Yates, on the 32-bit halves of PCG64's outputs, masked and rejected if too large. */
void shuffle(int32_t *rows, int64_t n, const uint32_t *key, int64_t key_length) {
    const __uint128_t factor = (__uint128_t)0x2360ed051fc65da4 << 64 | 0x4385df649fccf645;
    uint64_t seed[4];
    hash_key(key, key_length, seed);
    __uint128_t increment = ((__uint128_t)seed[2] << 64 | seed[3]) << 1 | 1;
    __uint128_t state = (increment + ((__uint128_t)seed[0] << 64 | seed[1])) * factor + increment;
    for (int64_t last = n - 1; last > 0;) {
        state = state * factor + increment;
        uint64_t folded = (uint64_t)(state >> 64) ^ (uint64_t)state, turn = state >> 122;
        uint64_t bits = folded >> turn | folded << (-turn & 63);
        for (int half = 0; half < 2 && last > 0; half++, bits >>= 32) {
            int64_t drawn = bits & UINT64_MAX >> __builtin_clzll(last), taken = drawn <= last;
            int64_t other = last + taken * (drawn - last); /* a branch here would be a coin toss */
            int32_t moved = rows[other];
            rows[other] = rows[last];
            rows[last] = moved;
            last -= taken;
        }
    }
}
