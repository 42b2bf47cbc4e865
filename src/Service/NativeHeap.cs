using System.Runtime.InteropServices;

namespace CdcService;

/// <summary>
/// librdkafka allocates each record on one thread and frees it on another. By default glibc gives each thread that
/// produces a heap of its own, which keeps its peak, and sorts the small blocks through lists that it must merge again.
/// </summary>
internal static class NativeHeap
{
    private const int LargestFastBlock = 1, TrimThreshold = -1, MapThreshold = -3, MostArenas = -8;

    public static void Tune()
    {
        // Only glibc has the function.
        if (!OperatingSystem.IsLinux() || !NativeLibrary.TryLoad("libc.so.6", out var libc) || !NativeLibrary.TryGetExport(libc, "mallopt", out var function))
            return;
        var set = Marshal.GetDelegateForFunctionPointer<SetOption>(function);
        foreach (var (option, value) in new[] { (LargestFastBlock, 0), (MostArenas, 1), (MapThreshold, 2 << 20), (TrimThreshold, 4 << 20) })
            set(option, value);
    }

    private delegate int SetOption(int option, int value);
}
