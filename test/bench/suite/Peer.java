import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.util.Random;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/**
 * Hadoop's own client, as a peer for small reads and synced appends. It answers each line of standard input,
 * "read|hsync PATH WARM_UP_SECONDS SECONDS", with the operations per second.
 */
public class Peer {
  private static final byte[] block = new byte[4096];
  private static final Random random = new Random();

  private interface Operation {
    void run() throws IOException;
  }

  public static void main(String[] args) throws IOException {
    random.nextBytes(block);
    FileSystem fs = FileSystem.get(new Configuration());
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null; ) {
      String[] words = line.split(" ");
      Path path = new Path(words[1]);
      double warmUp = Double.parseDouble(words[2]), seconds = Double.parseDouble(words[3]);
      System.out.println(words[0].equals("read") ? read(fs, path, warmUp, seconds) : hsync(fs, path, warmUp, seconds));
    }
  }

  /** Reads random blocks from the files of a directory, which stay open. */
  private static double read(FileSystem fs, Path dir, double warmUp, double seconds) throws IOException {
    FileStatus[] files = fs.listStatus(dir);
    FSDataInputStream[] streams = new FSDataInputStream[files.length];
    for (int i = 0; i < files.length; i++) streams[i] = fs.open(files[i].getPath());
    Operation read = () -> {
      int i = random.nextInt(files.length);
      streams[i].readFully(random.nextLong(files[i].getLen() / block.length) * block.length, block);
    };
    rate(read, warmUp);
    double rate = rate(read, seconds);
    for (FSDataInputStream stream : streams) stream.close();
    return rate;
  }

  /** Appends blocks to a new file, and waits for each to reach the DataNode's disk. */
  private static double hsync(FileSystem fs, Path file, double warmUp, double seconds) throws IOException {
    try (FSDataOutputStream out = fs.create(file)) {
      Operation append = () -> {
        out.write(block);
        out.hsync();
      };
      rate(append, warmUp);
      return rate(append, seconds);
    }
  }

  private static double rate(Operation operation, double seconds) throws IOException {
    long began = System.nanoTime(), count = 0;
    double elapsed;
    do {
      operation.run();
      count++;
    } while ((elapsed = (System.nanoTime() - began) / 1e9) < seconds);
    return count / elapsed;
  }
}
