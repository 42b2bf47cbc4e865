namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class LargeValueTests
{
    [Fact]
    public async Task A_100_MB_value_is_copied_and_streamed_and_a_row_over_the_limit_is_refused_by_name()
    {
        const string Value = "repeat('0123456789abcde\"', 100 * 65536)";
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, {Value})");
        rig.ConfigureProgram();
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync($"insert into items values (2, {Value})");
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (3, repeat('0123456789abcdef', 257 * 65536))");

        var (code, _, errors) = await rig.Cdc.RunAsync("run", "--until-caught-up");

        Assert.Contains("A row of public.items is over the limit of 256 MB", errors);
        Assert.Equal(1, code);
        var expected = await rig.Db.ScalarAsync<byte[]>($"select sha256(textsend({Value}))");
        Assert.Equal([expected, expected], File.ReadLines(rig.Cdc.Directory["changes.jsonl"]).Select(HashOfNote));
    }

    private static byte[] HashOfNote(string line)
    {
        using var change = System.Text.Json.JsonDocument.Parse(line);
        var note = change.RootElement.GetProperty("after").GetProperty("note").GetString()!;
        return System.Security.Cryptography.SHA256.HashData(System.Text.Encoding.UTF8.GetBytes(note));
    }
}
