using System.Text.Json.Nodes;
using CdcService.Sinks.Audit.Signing;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditSigningTests
{
    [Theory]
    [InlineData("-algorithm EC -pkeyopt ec_paramgen_curve:P-256")]
    [InlineData("-algorithm RSA -pkeyopt rsa_keygen_bits:2048")]
    public async Task Each_segment_ends_with_a_signature_that_openssl_checks_as_the_manual_says(string algorithm)
    {
        await using var rig = await AuditRig.CreateAsync(signs: true);
        await ShellAsync(rig, $"openssl genpkey {algorithm} -out audit.pem && openssl pkey -in audit.pem -pubout -out audit.pub");
        await rig.InsertAsync(1, 25);
        await rig.CloseAsync();

        var ends = rig.Segments.Select(path => File.ReadLines(path).Last()).ToList();
        Assert.True(ends.Count > 2);
        Assert.Equal(ends, await File.ReadAllLinesAsync(rig.Directory["checkpoints.jsonl"]));
        Assert.Equal("Verified OK\n", await ShellAsync(rig, AuditRig.Script("sh", 0)));
        var lines = await rig.LinesAsync();
        Assert.Equal((string?)JsonNode.Parse(lines[^2])!["hash"], (string?)JsonNode.Parse(lines[^1])!["previous"]!["hash"]);
        Assert.Equal(lines.Count, (await rig.VerifyAsync(rig.Signed)).SignedUpTo);

        await File.WriteAllLinesAsync(rig.Directory["checkpoints.jsonl"], [ends[^1].Replace("signed.", "forged.")]);
        await Assert.ThrowsAnyAsync<Exception>(() => ShellAsync(rig, AuditRig.Script("sh", 0)));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_keyed_log_is_signed_from_its_start_on_and_checked_without_the_secret(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret");
        await rig.InsertAsync(1, isTable ? 1200 : 30);
        await rig.PruneAsync(3);
        await rig.CloseAsync();

        // The second key replaces the first.
        foreach (var id in new[] { 5000, 5001 })
        {
            rig.Sign();
            await rig.InsertAsync(id, 1);
            await rig.CloseAsync();
        }

        rig.Options.Key = null;
        var lines = await rig.LinesAsync();
        var verdict = await rig.VerifyAsync(rig.Signed);
        Assert.Equal((null, verdict.Range.Last), (verdict.Problem, verdict.SignedUpTo));
        Assert.Contains("has no signature of its own", Assert.Single(verdict.Warnings));
        Assert.Contains("is not that of the public key", await rig.ProblemAsync(new() { PublicKeys = [rig.Signed.PublicKeys![1]] }));
        await rig.ReplaceAsync(lines.Select(line => line.Replace("note of 7.", "note of 8.")));
        Assert.Contains("was edited or replaced", await rig.ProblemAsync(rig.Signed));
    }

    [Fact]
    public async Task Whoever_can_compute_the_chain_still_cannot_edit_blank_or_cut_a_signed_log()
    {
        await using var rig = await AuditRig.CreateAsync(signs: true);
        await rig.InsertAsync(1, 20);
        await rig.EraseAsync(1);
        await rig.CloseAsync();
        var lines = await rig.LinesAsync();
        var erasure = lines[^1];
        var withCopies = rig.Signed with { Checkpoints = rig.Directory["checkpoints.jsonl"] };
        Assert.Equal(lines, AuditRig.Rehashed(lines));

        await ForgeAsync([lines[0], lines[1].Replace("note of 2", "note of 3"), .. lines[2..]]);
        Assert.Contains("vouches for other records", await rig.ProblemAsync(rig.Signed));

        List<string> blanked = [lines[0], AuditRig.Blanked(lines[1]), .. lines[2..^1]];
        var widened = erasure.Replace("\"records\":[1]", "\"records\":[1,2]");
        await ForgeAsync([.. blanked, widened]);
        Assert.Null(await rig.ProblemAsync(new()));
        Assert.Contains("its signature is not that of the public key", await rig.ProblemAsync(rig.Signed));
        await ForgeAsync([.. blanked, widened.Replace(",\"signature\":", ",\"other\":")]);
        Assert.Contains("no signature covers it", await rig.ProblemAsync(rig.Signed));
        var member = $",\"erasure\":{JsonNode.Parse(widened)!["erasure"]!.ToJsonString()},\"pipeline\":";
        await ForgeAsync([.. blanked, erasure.Replace(",\"pipeline\":", member)]);
        Assert.Contains("no signed erasure record names it", await rig.ProblemAsync(rig.Signed));

        await rig.ReplaceAsync([$"{lines[0][..^66]}{new string('0', 64)}\"}}", .. lines[1..]]);
        Assert.Contains("the first record's hash does not fit", await rig.ProblemAsync(rig.Signed));

        await ForgeAsync(lines[..3]);
        Assert.Contains("No record is signed", await rig.ProblemAsync(rig.Signed));
        await rig.ReplaceAsync(lines);
        await rig.InsertAsync(21, 1);
        await rig.CloseAsync();
        await rig.ReplaceAsync(lines);
        Assert.Null(await rig.ProblemAsync(rig.Signed));
        Assert.Contains("it was cut off", await rig.ProblemAsync(withCopies));
        await rig.InsertAsync(22, 1);
        await rig.CloseAsync();
        Assert.Contains("differs from the checkpoint that was kept elsewhere", await rig.ProblemAsync(withCopies));

        Task ForgeAsync(List<string> forged) => rig.ReplaceAsync(AuditRig.Rehashed(forged));
    }

    [Fact]
    public async Task The_head_is_signed_at_intervals_and_posted_until_the_receiver_takes_it()
    {
        await using var receiver = await WebServer.StartAsync();
        await using var rig = await AuditRig.CreateAsync(signs: true);
        var checkpoints = rig.Options.Checkpoints!;
        checkpoints.Interval = TimeSpan.FromMilliseconds(10);
        checkpoints.Url = $"{receiver.Url}/hidden-path";
        checkpoints.BearerToken = "hidden-token";
        receiver.AnswerWith(_ => 503);

        await rig.InsertAsync(1, 1);
        await Wait.Until(() => rig.Log.Count("answered 503") > 0);
        await rig.InsertAsync(2, 1);
        receiver.AnswerWith(_ => 200);
        await Wait.Until(() => receiver.Accepted.Exists(request => request.Text.Contains("\"seq\":4,\"hash\"")));
        await rig.CloseAsync();

        Assert.Equal(4, (await rig.LinesAsync()).Count);
        Assert.Equal("Bearer hidden-token", receiver.Accepted[^1].Headers["Authorization"]);
        Assert.Equal(0, rig.Log.Count("hidden"));
        await File.WriteAllTextAsync(rig.Directory["received"], string.Concat(receiver.Accepted.Select(request => request.Text)));
        Assert.Null(await rig.ProblemAsync(rig.Signed with { Checkpoints = rig.Directory["received"] }));
    }

    [Theory]
    [InlineData("openssl genpkey -algorithm ed25519 -out key", "has a key that cdc cannot use")]
    [InlineData("openssl genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:1024 -out key", "has a key that cdc cannot use")]
    [InlineData("openssl pkey -in audit.pem -aes256 -passout pass:word -out key", "without a passphrase")]
    [InlineData("cp audit.pub key", "holds no private key")]
    [InlineData("true", "The key cannot be read")]
    public async Task A_key_that_cannot_be_used_is_refused_with_the_command_that_makes_one(string command, string cause)
    {
        await using var rig = await AuditRig.CreateAsync(signs: true);
        await ShellAsync(rig, command);

        var refusal = Assert.Throws<CdcException>(() => SigningKey.LoadPrivate(rig.Directory["key"]));

        Assert.Contains(cause, refusal.Message);
        Assert.Contains("openssl genpkey", refusal.Message);
    }

    private static Task<string> ShellAsync(AuditRig rig, string script) =>
        ChildProcess.RunAsync("sh", ["-ec", script], start => start.WorkingDirectory = rig.Directory.Root);
}
