using System.ComponentModel;
using System.Diagnostics;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Runs the program of a <c>${command:…}</c>, without a shell. No error has its arguments or anything that it printed, since those may be secrets.</summary>
internal static partial class SecretCommand
{
    private const int LongestOutput = 64 * 1024;

    /// <param name="command">Words with white space between. Single or double quotes keep a word together, and nothing else is special.</param>
    /// <param name="directory">Where it runs, and where a program with a relative path is.</param>
    /// <param name="timeout">How long it may take. The default is 30 seconds.</param>
    /// <exception cref="CdcException">It gave no secret.</exception>
    public static string Run(string command, string directory, TimeSpan? timeout = null)
    {
        if (!Words().IsMatch(command))
            throw Failed("It is empty, or has a quote that is not closed");
        var words = Words().Match(command).Groups["word"].Captures.Select(word => Quoted().Replace(word.Value, quoted => quoted.Value[1..^1])).ToList();
        var program = words[0].Contains('/') ? new Reading(directory).PathOf(words[0]) : words[0];

        // A first word such as TOKEN=secret is no program's name.
        var name = ProgramName().IsMatch(words[0]) ? Path.GetFileName(program) : "…";
        var start = new ProcessStartInfo(program, words.Skip(1))
        {
            WorkingDirectory = directory,
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        try
        {
            using var process = Process.Start(start)!;
            return Read(process, name, timeout ?? TimeSpan.FromSeconds(30));
        }
        catch (Exception e) when (e is Win32Exception or InvalidOperationException)
        {
            throw Failed($"The program \"{name}\" cannot be started. Check its name and the PATH; there is no shell");
        }
    }

    private static string Read(Process process, string name, TimeSpan timeout)
    {
        process.StandardInput.Close();
        _ = process.StandardError.BaseStream.CopyToAsync(Stream.Null);
        var output = new byte[LongestOutput + 1];
        var reading = process.StandardOutput.BaseStream.ReadAtLeastAsync(output, output.Length, throwOnEndOfStream: false).AsTask();
        var clock = Stopwatch.StartNew();
        var isTooLong = reading.Wait(timeout) && reading.Result > LongestOutput;
        if (isTooLong || !reading.IsCompleted || !process.WaitForExit(TimeSpan.FromTicks(Math.Max(0, (timeout - clock.Elapsed).Ticks))))
        {
            process.Kill(entireProcessTree: true);
            throw Failed(isTooLong ? $"\"{name}\" printed more than {LongestOutput / 1024} KB" : $"\"{name}\" did not end within {timeout.TotalSeconds} s. It may be waiting for a login");
        }

        var text = Encoding.UTF8.GetString(output, 0, reading.Result).TrimEnd('\r', '\n');
        return process.ExitCode != 0 ? throw Failed($"\"{name}\" exited with {process.ExitCode}. Run it by hand to see why")
            : text.Length == 0 ? throw Failed($"\"{name}\" printed nothing")
            : text;
    }

    private static CdcException Failed(string why) => new(CdcErrorKind.Configuration, why);

    [GeneratedRegex("""^\s*(?:(?<word>(?>[^\s'"]+|'[^']*'|"[^"]*")+)(?:\s+|\z))+\z""")]
    private static partial Regex Words();

    [GeneratedRegex("'[^']*'|\"[^\"]*\"")]
    private static partial Regex Quoted();

    [GeneratedRegex(@"^[\w.+~/-]+\z")]
    private static partial Regex ProgramName();
}
