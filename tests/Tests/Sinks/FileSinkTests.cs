using System.Text.Json.Nodes;
using CdcService.Sinks.Files;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class FileSinkTests
{
    [Theory]
    [InlineData("", "")]
    [InlineData("{\"whole\":1}\n", "")]
    [InlineData("{\"whole\":1}\n", "{\"id\":\"00")]
    [InlineData("", "{\"id\":\"00")]
    [InlineData("{\"whole\":1}\n", "\0\0\0")]
    public async Task A_torn_last_line_is_cut_off_at_the_start(string whole, string torn)
    {
        using var directory = new TempDirectory();
        await File.WriteAllTextAsync(directory["out"], whole + string.Concat(Enumerable.Repeat(torn, 30_000)));

        await using (var sink = new FileSink(directory["out"]))
            await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        var text = await File.ReadAllTextAsync(directory["out"]);
        Assert.StartsWith(whole, text);
        Assert.Equal(1, (int)JsonNode.Parse(text[whole.Length..])!["key"]!["id"]!);
        Assert.EndsWith("}\n", text);
    }

    [Fact]
    public async Task Someone_elses_file_is_not_cut()
    {
        using var directory = new TempDirectory();
        await File.WriteAllTextAsync(directory["notes"], "my\nnotes");

        Assert.Throws<SinkException>(() => new FileSink(directory["notes"]));
        Assert.Throws<SinkException>(() => new FileSink(directory.Root));

        Assert.Equal("my\nnotes", await File.ReadAllTextAsync(directory["notes"]));
    }

    [Fact]
    public async Task Lines_of_any_length_are_written_whole_and_a_rotated_file_is_started_anew()
    {
        using var directory = new TempDirectory();
        await using var sink = new FileSink(directory["new/out"]);

        await sink.DeliverAsync(Synthetic.Inserts(1, 3, new string('x', 300_000)));
        File.Move(directory["new/out"], directory["rotated"]);
        await sink.DeliverAsync(Synthetic.Inserts(4, 5000));

        Assert.Equal(Enumerable.Range(1, 3), IdsIn("rotated"));
        Assert.Equal(Enumerable.Range(4, 5000), IdsIn("new/out"));

        IEnumerable<int> IdsIn(string file) => File.ReadLines(directory[file]).Select(line => (int)JsonNode.Parse(line)!["key"]!["id"]!);
    }

    [Fact]
    public async Task A_batch_whose_fsync_fails_is_not_acknowledged()
    {
        Assert.SkipUnless(OperatingSystem.IsLinux(), "It relies on a device of Linux's that takes writes and refuses fsync.");
        var sink = new FileSink("/dev/zero");

        await Assert.ThrowsAsync<IOException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 1)));

        // Closing cuts the file back, which the device refuses too.
        await Assert.ThrowsAsync<IOException>(() => sink.DisposeAsync().AsTask());
    }
}
