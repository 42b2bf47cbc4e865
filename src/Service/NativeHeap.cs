using System.Runtime.InteropServices;

namespace CdcService;

/// <summary>
/// Tunes glibc's allocator for librdkafka, which allocates each record on one thread and frees it on another. By default
/// glibc gives each producing thread a heap of its own, which stays at its peak size. It also keeps small freed blocks in
/// separate lists, which it must merge again later.
/// </summary>
internal static class NativeHeap
{
    // These are the numbers of mallopt's parameters, from malloc.h.
    private const int LargestFastBlock = 1; // M_MXFAST
    private const int TrimThreshold = -1; // M_TRIM_THRESHOLD
    private const int MapThreshold = -3; // M_MMAP_THRESHOLD
    private const int MostArenas = -8; // M_ARENA_MAX

    public static void Tune()
    {
        // Only glibc has mallopt, so other systems keep their defaults.
        if (!OperatingSystem.IsLinux() || !NativeLibrary.TryLoad("libc.so.6", out var libc))
            return;
        if (!NativeLibrary.TryGetExport(libc, "mallopt", out var function))
            return;

        var set = Marshal.GetDelegateForFunctionPointer<SetOption>(function);
        set(LargestFastBlock, 0);
        set(MostArenas, 1);
        set(MapThreshold, 2 << 20);
        set(TrimThreshold, 4 << 20);
    }

    private delegate int SetOption(int option, int value);
}
