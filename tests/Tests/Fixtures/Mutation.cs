namespace CdcService.Tests;

internal static class Mutation
{
    /// <summary>Changes, inserts or removes a few bytes, often with one of those that matter to the parser.</summary>
    public static byte[] Of(byte[] original, Random random, ReadOnlySpan<byte> special)
    {
        var bytes = original.ToList();
        for (var edits = random.Next(1, 4); edits > 0 && bytes.Count > 0; edits--)
        {
            var at = random.Next(bytes.Count);
            var value = random.Next(2) == 0 ? (byte)random.Next(256) : special[random.Next(special.Length)];
            switch (random.Next(4))
            {
                case 0: bytes.InsertRange(at, Enumerable.Repeat(value, random.Next(10) == 0 ? 50 : 1)); break;
                case 1: bytes.RemoveAt(at); break;
                default: bytes[at] = value; break;
            }
        }

        return [.. bytes];
    }

    /// <summary>False if parsing ends in the one allowed error. Any other, or a large allocation, fails the test.</summary>
    public static bool Survives<TError>(Action parse)
        where TError : Exception
    {
        var before = GC.GetAllocatedBytesForCurrentThread();
        var error = Record.Exception(parse);
        Assert.InRange(GC.GetAllocatedBytesForCurrentThread() - before, 0, 200_000);
        if (error is not null)
            Assert.IsType<TError>(error);
        return error is null;
    }
}
