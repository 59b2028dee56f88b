/* What differs between systems and processors. */

#include <stddef.h>
#include <stdint.h>

#if defined(_WIN32)
/* On Windows the library is linked to nothing, so it needs neither an SDK nor another DLL. These
 * are the few functions that compilers call unasked. */
#define EXPORTED __declspec(dllexport)

int _fltused;

void *memset(void *target, int byte, size_t count) {
    void *next = target;
    __asm__ volatile("rep stosb" : "+D"(next), "+c"(count) : "a"(byte) : "memory");
    return target;
}

void *memcpy(void *target, const void *source, size_t count) {
    void *next = target;
    __asm__ volatile("rep movsb" : "+D"(next), "+S"(source), "+c"(count) : : "memory");
    return target;
}

/* The stack grows a page at a time, so a frame of rax bytes must first touch each of its pages. */
__asm__(".text; .globl __chkstk; .globl ___chkstk_ms\n"
        "__chkstk: ___chkstk_ms: push %rax; push %rcx; mov %rsp, %rcx\n"
        "1: sub $4096, %rcx; testb $0, (%rcx); sub $4096, %rax; ja 1b\n"
        "pop %rcx; pop %rax; ret");

int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
int _DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
#else
#define EXPORTED
#endif

#if defined(__x86_64__)
/* Registers b and c of that leaf of CPUID, in the high and the low half. */
static inline uint64_t features(uint32_t leaf) {
    uint32_t b, c = 0;
    __asm__("cpuid" : "+a"(leaf), "=b"(b), "+c"(c) : : "edx");
    return (uint64_t)b << 32 | c;
}

/* In bytes, the widest vectors that this processor has and its system saves. */
EXPORTED int64_t widest(void) {
    enum { FMA = 12, XGETBV = 27, AVX = 28, AVX2 = 32 + 5, AVX512 = 32 + 16 };
    const uint64_t basic = features(1);
    if (!(basic >> FMA & basic >> XGETBV & basic >> AVX & 1)) return 16;
    const uint64_t extended = features(7);
    uint32_t saved;
    __asm__ volatile("xgetbv" : "=a"(saved) : "c"(0) : "edx");
    if ((saved & 0x06) != 0x06 || !(extended >> AVX2 & 1)) return 16;
    return (saved & 0xe0) == 0xe0 && extended >> AVX512 & 1 ? 64 : 32;
}

/* Subnormal numbers are slow, and too small to matter here: they become zero, until restored. */
static inline void restore_rounding(unsigned rounding) { __builtin_ia32_ldmxcsr(rounding); }
static inline unsigned flush_subnormals(void) {
    const unsigned rounding = __builtin_ia32_stmxcsr();
    restore_rounding(rounding | 0x8000);
    return rounding;
}
#else
EXPORTED int64_t widest(void) { return 16; }
static inline void restore_rounding(unsigned rounding) { (void)rounding; }
static inline unsigned flush_subnormals(void) { return 0; }
#endif
