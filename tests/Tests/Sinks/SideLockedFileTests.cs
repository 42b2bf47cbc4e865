using CdcService.Sinks.Files;

namespace CdcService.Tests;

/// <summary>The file sink uses this lock only on macOS, but it works in the same way on Linux.</summary>
[Trait("Suite", "Once")]
public sealed class SideLockedFileTests
{
    [Fact]
    public async Task A_second_writer_is_refused_until_the_first_has_closed_and_a_reader_is_not()
    {
        using var directory = new TempDirectory();
        var path = directory["changes.jsonl"];
        await using (var first = SideLockedFile.Open(path))
        {
            first.Write("{}\n"u8);

            Assert.Throws<IOException>(() => SideLockedFile.Open(path));
            Assert.Equal("{}\n", File.ReadAllText(path));
        }

        // A child that another test is starting has a copy of each open file for a moment, and with it the lock.
        lock (ChildProcess.Starting)
        {
            using var second = SideLockedFile.Open(path);
            Assert.Equal(3, second.Length);
        }
    }
}
